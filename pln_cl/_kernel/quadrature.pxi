# One count's likelihood, p(y) = E[Poisson(y; exp(mu + z))] for z ~ N(0, v), and its derivatives.
# Each lane of a vec is one site.
#
# Around its mode, with rate r there, the integrand is exp(-r (e^delta - 1 - delta) - delta^2 / 2v).
# For a small count and a large v that is a wide Gaussian cut off by a cliff, where Gauss-Hermite
# nodes fail. So the rule is the trapezoid, between the points where the integrand has fallen by
# exp(-DROP), with nodes that are densest at the cliff and spread geometrically to its left.

cdef enum:
    N_RULES = 6
    MOST_NODES = 48

cdef double DROP = 19
cdef double LEAST_VARIANCE = 1e-18  # stands for zero, even for counts of 1e12

# The fewest nodes, and the log of the ratio of their last spacing to their first, that keep log p
# within 2e-7 for any count and mu, up to each variance.
cdef double[N_RULES] RULE_VARIANCE = [1, 4, 16, 100, 1000, INFINITY]
cdef int[N_RULES] RULE_NODES = [16, 16, 20, 24, 32, MOST_NODES]
cdef double[N_RULES] RULE_STRETCH = [0.7, 1.3, 2.0, 2.7, 3.9, 4.5]
cdef double[N_RULES][MOST_NODES] NODE, NODE_WEIGHT  # on (0, 1), from the right


cdef void make_rules() noexcept nogil:
    cdef int rule, node
    cdef double stretch, at
    for rule in range(N_RULES):
        stretch = RULE_STRETCH[rule]
        for node in range(RULE_NODES[rule]):
            at = stretch * (node + 0.5) / RULE_NODES[rule]
            NODE[rule][node] = expm1(at) / expm1(stretch)
            NODE_WEIGHT[rule][node] = stretch * exp(at) / expm1(stretch) / RULE_NODES[rule]


make_rules()


cdef struct Latent:
    vec v, precision, log_v
    int rule


cdef struct Span:
    # The integrand's mode and its rate; and where the nodes go, as steps from the mode.
    vec z, rate, pull, clipped, right, width


cdef struct Count:
    # log p(y), less that of a Poisson with mean y; its score; and minus its second derivatives.
    vec loglike, mu, v, mu_mu, mu_v, v_v


cdef inline int rule_for(double variance) noexcept nogil:
    cdef int rule = 0
    while variance > RULE_VARIANCE[rule]:
        rule += 1
    return rule


cdef inline Latent latent_of(vec variance) noexcept nogil:
    cdef Latent latent
    cdef int i
    latent.v, latent.rule = vmax(variance, splat(LEAST_VARIANCE)), 0
    latent.precision = splat(1) / latent.v
    latent.log_v = vlog(latent.v)
    for i in range(LANES):
        latent.rule = max(latent.rule, rule_for(lane(&latent.v, i)[0]))
    return latent


cdef inline vec mode(vec y, vec mu, const Latent* latent) noexcept nogil:
    """Return the z where y - exp(mu + z) = z / v. With W = v exp(mu + z), W + log W is known."""
    cdef vec one = splat(1), t = vmax(mu + latent.v * y + latent.log_v, splat(-290))
    cdef vec grown = vexp(t), W = vmax(vmax(vlog(one + grown), grown / (one + grown)), t)
    W = W * (one - vlog(one + W) / (W + 2.0))  # Winitzki's approximation, within 2%
    W = W * (one + t - vlog(W)) / (one + W)
    cdef vec log_W = vlog(W), step = (t - log_W - W) / (one + W)
    return if_below(W, one, latent.v * y - W * (one + step), log_W + step - latent.log_v - mu)


cdef inline vec edge(vec delta, vec rate, vec precision) noexcept nogil:
    """Take a Newton step towards the delta where the integrand has fallen by exp(-DROP)."""
    cdef vec growth = rate * (vexp(delta) - 1.0)
    cdef vec fall = growth - rate * delta + 0.5 * precision * delta * delta
    return delta - (fall - DROP) / (growth + precision * delta)


cdef inline Span span_of(vec y, vec mu, const Latent* latent) noexcept nogil:
    cdef Span span
    cdef vec precision = latent.precision, z = mode(y, mu, latent)
    cdef vec log_rate = vmax(mu + z, splat(-300)), rate = vexp(log_rate)
    rate = rate * (splat(1) + log_rate - vlog(rate))  # large counts need more digits than vexp's
    span.z, span.rate, span.pull, span.clipped = z, rate, y - precision * z, mu + z - log_rate

    cdef vec reach = vsqrt(splat(2 * DROP) / (rate + precision))
    cdef vec right = vmin(reach, vlog(2.0 * (rate + DROP)) - log_rate)
    span.right = edge(edge(right, rate, precision), rate, precision)
    span.width = span.right - edge(edge(-reach, rate, precision), rate, precision)
    return span


cdef inline vec height(const Span* span, vec delta, vec precision) noexcept nogil:
    """Return the integrand, over its value at the mode."""
    return vexp((span.pull - 0.5 * precision * delta) * delta - span.rate * (vexp(delta) - 1.0))


cdef inline vec at_mode(vec y, const Span* span) noexcept nogil:
    """Return minus half the deviance of the mode's rate from y, in a form where rounding cancels."""
    return y * (vlog(span.rate / vmax(y, splat(1))) + span.clipped) + (y - span.rate)


cdef inline Count integrate_count(vec y, vec mu, const Latent* latent) noexcept nogil:
    cdef Count out
    cdef int node
    cdef Span span = span_of(y, mu, latent)
    cdef vec precision = latent.precision, one = splat(1), z = span.z, rate = span.rate
    cdef vec pull = span.pull, right = span.right, width = span.width

    # Derivatives in mu follow from the cumulants of z, or of the rate. The first lose digits when
    # v (rate + 1) is small and the second when it is large, so the choice changes at one.
    cdef vec spread = latent.v * (rate + one)
    cdef vec delta, growth, w, x
    cdef vec total = splat(0), m1 = splat(0), m2 = splat(0), m3 = splat(0), m4 = splat(0)
    for node in range(RULE_NODES[latent.rule]):
        delta = right - NODE[latent.rule][node] * width
        growth = rate * (vexp(delta) - 1.0)
        w = vexp((pull - 0.5 * precision * delta) * delta - growth) * NODE_WEIGHT[latent.rule][node]
        x = if_below(spread, one, growth, delta)
        total = total + w
        w = w * x
        m1 = m1 + w
        w = w * x
        m2 = m2 + w
        w = w * x
        m3 = m3 + w
        m4 = m4 + w * x

    w = one / total
    m1, m2, m3, m4 = m1 * w, m2 * w, m3 * w, m4 * w
    cdef vec k2 = m2 - m1 * m1
    cdef vec k3 = m3 - m1 * (3.0 * k2 + m1 * m1)
    cdef vec k4 = m4 - m1 * (4.0 * k3 + m1 * (6.0 * k2 + m1 * m1)) - 3.0 * k2 * k2
    cdef vec k1 = rate + m1
    cdef vec squared = precision * precision
    cdef vec l1 = if_below(spread, one, y - k1, (z + m1) * precision)
    cdef vec l2 = if_below(spread, one, k2 - k1, k2 * squared - precision)
    cdef vec l3 = if_below(spread, one, 3.0 * k2 - k1 - k3, k3 * (squared * precision))
    cdef vec l4 = if_below(spread, one, 7.0 * k2 - k1 - 6.0 * k3 + k4, k4 * (squared * squared))

    out.loglike = at_mode(y, &span) - 0.5 * precision * z * z
    out.loglike = out.loglike + vlog(total * width) - 0.5 * (latent.log_v + log(2 * M_PI))
    # On p, a derivative in v is half of two in mu.
    out.mu, out.mu_mu = l1, vmax(-l2, splat(0))
    out.v, out.mu_v = 0.5 * (l2 + l1 * l1), -(0.5 * l3 + l1 * l2)
    out.v_v = -(0.25 * l4 + 0.5 * l2 * l2 + l1 * (l3 + l1 * l2))
    return out


include "parts.pxi"


def count_derivatives(counts, mu, variance, int cell=WHOLE_COUNT):
    """Return each count's log-likelihood and its derivatives, with zeros where mu is -inf.

    Parameters
    ----------
    counts, mu : ndarray of shape (m, n)
    variance : ndarray of shape (m,) or (m, n)
    cell : int
        Which likelihood; see parts.pxi.

    Returns
    -------
    ndarray of shape (6, m, n)
        log p(y), less that of a Poisson with mean y; the scores in mu and in v; and minus the
        second derivatives in (mu, mu), (mu, v) and (v, v).
    """
    cdef Py_ssize_t m, n, j, group, i, at, part
    m, n = counts.shape
    result = np.empty((6, m, n))
    cdef const double* y = doubles(counts, (m, n))
    cdef const double* centre = doubles(mu, (m, n))
    cdef bint by_cell = variance.ndim == 2
    cdef const double* v = doubles(variance, counts.shape[: 1 + by_cell])
    cdef double* out = doubles(result, (6, m, n))
    cdef vec some_y = splat(0), some_mu = splat(0), some_v = splat(0)
    cdef Latent latent
    cdef Count count
    with nogil:
        for j in range(m):
            for group in range((n + LANES - 1) // LANES):
                for i in range(LANES):
                    at = j * n + min(group * LANES + i, n - 1)
                    lane(&some_y, i)[0] = y[at]
                    lane(&some_mu, i)[0] = centre[at] if centre[at] != -INFINITY else 0
                    lane(&some_v, i)[0] = v[at if by_cell else j]
                if by_cell or group == 0:
                    latent = latent_of(some_v)
                count = integrate_cell(cell, some_y, some_mu, &latent)
                for i in range(min(<Py_ssize_t>LANES, n - group * LANES)):
                    at = j * n + group * LANES + i
                    for part in range(6):
                        out[part * m * n + at] = (
                            lane(<vec*>&count + part, i)[0] if centre[at] != -INFINITY else 0
                        )
    return result
