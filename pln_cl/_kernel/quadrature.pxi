# One count's likelihood, p(y) = E[Poisson(y; exp(mu + z))] for z ~ N(0, v), and its derivatives.
# Each lane of a vec is one site.
#
# Around its mode, with rate r there, the integrand is exp(-r (e^delta - 1 - delta) - delta^2 / 2v).
# For a small count and a large v that is a wide Gaussian cut off by a cliff, where Gauss-Hermite
# nodes fail. So the rule is the trapezoid, between the points where the integrand has fallen by
# exp(-DROP), with nodes that are densest at the cliff and spread geometrically to its left.
# With a small v they are evenly spaced, so that each one's rate follows from the last by a product.

cdef enum:
    N_RULES = 9
    N_EVEN_RULES = 4
    MOST_NODES = 48
    BATCH = 8  # vectors that go through each stage together, so that none waits for its own result

cdef double DROP = 19
cdef double LEAST_VARIANCE = 1e-18  # stands for zero, even for counts of 1e12

# The fewest nodes, and the log of the ratio of their last spacing to their first, that keep log p
# within 2e-7 for any count and mu, up to each variance.
cdef double[N_RULES] RULE_VARIANCE = [0.25, 0.5, 1, 2, 4, 16, 100, 1000, INFINITY]
cdef int[N_RULES] RULE_NODES = [13, 15, 17, 20, 16, 20, 24, 32, MOST_NODES]
cdef double[N_RULES] RULE_STRETCH = [0, 0, 0, 0, 1.3, 2.0, 2.7, 3.9, 4.5]
cdef double[N_RULES][MOST_NODES] NODE, NODE_WEIGHT  # on (0, 1), from the right


cdef void make_rules() noexcept nogil:
    cdef int rule, node
    cdef double stretch, at
    for rule in range(N_RULES):
        stretch = max(RULE_STRETCH[rule], 1e-30)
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


cdef struct Sums:
    # Weighted sums of 1, and of four powers or four derivatives.
    vec total, m1, m2, m3, m4


cdef inline Sums no_sums() noexcept nogil:
    return Sums(splat(0), splat(0), splat(0), splat(0), splat(0))


cdef inline Sums cumulants(Sums sums) noexcept nogil:
    cdef vec scale = splat(1) / sums.total, m1 = sums.m1 * scale
    cdef vec k2 = sums.m2 * scale - m1 * m1
    cdef vec k3 = sums.m3 * scale - m1 * (3.0 * k2 + m1 * m1)
    sums.m4 = sums.m4 * scale - m1 * (4.0 * k3 + m1 * (6.0 * k2 + m1 * m1)) - 3.0 * k2 * k2
    sums.m1, sums.m2, sums.m3 = m1, k2, k3
    return sums


cdef inline Count count_of(vec loglike, vec l1, vec l2, vec l3, vec l4) noexcept nogil:
    """Return the Count with these four derivatives in mu. On p, one in v is half of two in mu."""
    cdef Count out
    out.loglike, out.mu, out.mu_mu = loglike, l1, vmax(-l2, splat(0))
    out.v, out.mu_v = 0.5 * (l2 + l1 * l1), -(0.5 * l3 + l1 * l2)
    out.v_v = -(0.25 * l4 + 0.5 * l2 * l2 + l1 * (l3 + l1 * l2))
    return out


cdef inline int rule_for(double variance) noexcept nogil:
    cdef int rule = 0
    while variance > RULE_VARIANCE[rule]:
        rule += 1
    return rule


cdef inline Latent latent_of(vec variance) noexcept nogil:
    cdef Latent latent
    cdef int i
    cdef double most = 0
    latent.v = vmax(variance, splat(LEAST_VARIANCE))
    latent.precision = splat(1) / latent.v
    latent.log_v = vlog(latent.v)
    for i in range(LANES):
        most = max(lane(&latent.v, i)[0], most)
    latent.rule = rule_for(most)
    return latent


cdef inline void find_modes(
    int count, const vec* y, const vec* mu, const Latent* latent, Span* span
) noexcept nogil:
    """Set each z where y - exp(mu + z) = z / v. With W = v exp(mu + z), W + log W is known."""
    cdef vec[BATCH] t, W
    cdef vec one = splat(1), log_W, step
    cdef int k
    for k in range(count):
        t[k] = vmax(mu[k] + latent[k].v * y[k] + latent[k].log_v, splat(-290))
        W[k] = vexp(t[k])
    for k in range(count):
        W[k] = vmax(vmax(vlog(one + W[k]), W[k] / (one + W[k])), t[k])
    for k in range(count):  # Winitzki's approximation, within 2%
        W[k] = W[k] * (one - vlog(one + W[k]) / (W[k] + 2.0))
    for k in range(count):
        W[k] = W[k] * (one + t[k] - vlog(W[k])) / (one + W[k])
    for k in range(count):
        log_W = vlog(W[k])
        step = (t[k] - log_W - W[k]) / (one + W[k])
        span[k].z = if_below(
            W[k], one, latent[k].v * y[k] - W[k] * (one + step), log_W + step - latent[k].log_v - mu[k]
        )


cdef inline vec edge(vec delta, vec rate, vec precision) noexcept nogil:
    """Take a Newton step towards the delta where the integrand has fallen by exp(-DROP)."""
    cdef vec growth = rate * (vexp(delta) - 1.0)
    cdef vec fall = growth - rate * delta + 0.5 * precision * delta * delta
    return delta - (fall - DROP) / (growth + precision * delta)


cdef void find_spans(
    int count, const vec* y, const vec* mu, const Latent* latent, Span* span
) noexcept nogil:
    cdef vec[BATCH] log_rate, left
    cdef int k, turn
    find_modes(count, y, mu, latent, span)
    for k in range(count):
        log_rate[k] = vmax(mu[k] + span[k].z, splat(-300))
        span[k].rate = vexp_less(log_rate[k], 0)  # large counts need more digits than vexp's
        span[k].pull = y[k] - latent[k].precision * span[k].z
        span[k].clipped = mu[k] + span[k].z - log_rate[k]
    for k in range(count):
        left[k] = -vsqrt(splat(2 * DROP) / (span[k].rate + latent[k].precision))
        span[k].right = vmin(-left[k], vlog(2.0 * (span[k].rate + DROP)) - log_rate[k])
    for turn in range(2):
        for k in range(count):
            if turn == 0 or latent[k].rule >= N_EVEN_RULES:
                span[k].right = edge(span[k].right, span[k].rate, latent[k].precision)
                left[k] = edge(left[k], span[k].rate, latent[k].precision)
    for k in range(count):
        span[k].width = span[k].right - left[k]


cdef inline Span span_of(vec y, vec mu, const Latent* latent) noexcept nogil:
    cdef Span span
    find_spans(1, &y, &mu, latent, &span)
    return span


cdef inline vec height(const Span* span, vec delta, vec precision) noexcept nogil:
    """Return the integrand, over its value at the mode."""
    return vexp((span.pull - 0.5 * precision * delta) * delta - span.rate * (vexp(delta) - 1.0))


cdef inline void fill_growth(const Span* span, int rule, vec* growth) noexcept nogil:
    """Write each node's rate, less the mode's."""
    cdef int node
    cdef const double* nodes = NODE[rule]
    if rule >= N_EVEN_RULES:
        for node in range(RULE_NODES[rule]):
            growth[node] = span.rate * (vexp(span.right - nodes[node] * span.width) - 1.0)
        return
    cdef vec change = vexp_less(-2.0 * nodes[0] * span.width, 1)
    cdef vec ratio = change + 1.0, added = span.rate * change
    cdef vec value = span.rate * vexp_less(span.right - nodes[0] * span.width, 1)
    for node in range(RULE_NODES[rule]):
        growth[node], value = value, value * ratio + added


cdef inline vec at_mode(vec y, const Span* span) noexcept nogil:
    """Return minus half the deviance of the mode's rate from y, in a form where rounding cancels."""
    return y * (vlog(span.rate / vmax(y, splat(1))) + span.clipped) + (y - span.rate)


cdef inline Count integrate_count(vec y, vec mu, const Latent* latent) noexcept nogil:
    cdef Span span = span_of(y, mu, latent)
    cdef Count out
    integrate_spans(1, &y, &span, latent, &out)
    return out


cdef void integrate_spans(
    int count, const vec* y, const Span* span, const Latent* latent, Count* out
) noexcept nogil:
    cdef vec[BATCH][MOST_NODES] growth, weights
    cdef Sums[BATCH] sums
    cdef int k
    for k in range(count):
        fill_growth(span + k, latent[k].rule, growth[k])
    for k in range(count):
        fill_weights(span + k, latent + k, growth[k], weights[k])
    for k in range(count):
        sums[k] = powers(span + k, latent + k, growth[k], weights[k])
    for k in range(count):
        sums[k] = cumulants(sums[k])
    for k in range(count):
        out[k] = from_cumulants(y[k], span + k, latent + k, sums + k)
    for k in range(count):
        out[k].loglike = out[k].loglike + at_mode(y[k], span + k)
    for k in range(count):
        out[k].loglike = out[k].loglike + vlog(sums[k].total * span[k].width)


cdef inline void fill_weights(
    const Span* span, const Latent* latent, const vec* growth, vec* weights
) noexcept nogil:
    cdef int node, n_nodes = RULE_NODES[latent.rule]
    cdef const double* nodes = NODE[latent.rule]
    cdef vec delta, right = span.right, width = span.width, pull = span.pull, half = 0.5 * latent.precision
    for node in range(n_nodes):
        delta = right - nodes[node] * width
        weights[node] = (pull - half * delta) * delta - growth[node]
    exponentiate(weights, n_nodes)


cdef inline Sums powers(
    const Span* span, const Latent* latent, const vec* growth, const vec* weights
) noexcept nogil:
    """Sum the powers of the step from the mode, in z or in the rate.

    Derivatives in mu follow from the cumulants of either. Those of z lose digits when v (rate + 1)
    is small and those of the rate when it is large, so the choice changes at one.
    """
    cdef int node
    cdef vec w, x, spread = latent.v * (span.rate + 1.0)
    cdef Sums sums = no_sums()
    for node in range(RULE_NODES[latent.rule]):
        w = weights[node] * NODE_WEIGHT[latent.rule][node]
        x = if_below(spread, splat(1), growth[node], span.right - NODE[latent.rule][node] * span.width)
        sums.total, sums.m1 = sums.total + w, sums.m1 + w * x
        w = w * (x * x)
        sums.m2, sums.m3, sums.m4 = sums.m2 + w, sums.m3 + w * x, sums.m4 + w * (x * x)
    return sums


cdef inline Count from_cumulants(vec y, const Span* span, const Latent* latent, const Sums* k) noexcept nogil:
    """Return the derivatives, and the Gaussian's part of the log-likelihood."""
    cdef vec one = splat(1), precision = latent.precision, squared = precision * precision
    cdef vec spread = latent.v * (span.rate + one), mean = span.rate + k.m1
    return count_of(
        -0.5 * (precision * span.z * span.z + latent.log_v + log(2 * M_PI)),
        if_below(spread, one, y - mean, (span.z + k.m1) * precision),
        if_below(spread, one, k.m2 - mean, k.m2 * squared - precision),
        if_below(spread, one, 3.0 * k.m2 - mean - k.m3, k.m3 * (squared * precision)),
        if_below(spread, one, 7.0 * k.m2 - mean - 6.0 * k.m3 + k.m4, k.m4 * (squared * squared)),
    )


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
    cdef Py_ssize_t m, n, j, start, size, i, k, at, part
    m, n = counts.shape
    result = np.empty((6, m, n))
    cdef const double* y = doubles(counts, (m, n))
    cdef const double* centre = doubles(mu, (m, n))
    cdef bint by_cell = variance.ndim == 2
    cdef const double* v = doubles(variance, counts.shape[: 1 + by_cell])
    cdef double* out = doubles(result, (6, m, n))
    cdef vec[BATCH] some_y, some_mu, some_v
    cdef Latent[BATCH] latent
    cdef Count[BATCH] count
    cdef int n_vecs
    with nogil:
        for j in range(m):
            start = 0
            while start < n:
                size = min(<Py_ssize_t>BATCH * LANES, n - start)
                n_vecs = (size + LANES - 1) // LANES
                for i in range(n_vecs * LANES):
                    at = j * n + min(start + i, n - 1)
                    lane(some_y, i)[0] = y[at]
                    lane(some_mu, i)[0] = centre[at] if centre[at] != -INFINITY else 0
                    lane(some_v, i)[0] = v[at if by_cell else j]
                for k in range(n_vecs):
                    latent[k] = latent_of(some_v[k]) if by_cell or k == 0 else latent[0]
                integrate_cells(cell, n_vecs, some_y, some_mu, latent, count)
                for i in range(size):
                    at = j * n + start + i
                    for part in range(6):
                        out[part * m * n + at] = (
                            lane(<vec*>&count[i // LANES] + part, i % LANES)[0]
                            if centre[at] != -INFINITY else 0
                        )
                start += size
    return result
