# The cell's likelihood for each part of a count: whether it is zero, and its size if it is not.
#
# Each is E[f(mu + z)] for z ~ N(0, v), with log f concave, so the climbers and expectation
# propagation treat it as they do a count. With s the derivative of log f, and w minus that of s,
# the derivatives of f over f are polynomials in s, w, w' and w''.

cdef enum:  # as Cell in _estimation/cell.py
    WHOLE_COUNT = 0
    PRESENCE = 1
    ABUNDANCE = 2

cdef double LOGISTIC_REACH = 7  # in standard deviations, to each side
cdef double MOST_LOGISTIC_NODES = 200  # to each side; enough for a variance of 1,000


cdef inline void add_node(Sums* sums, vec weight, vec s, vec w, vec w1, vec w2) noexcept nogil:
    cdef vec square = s * s
    sums.total = sums.total + weight
    sums.m1 = sums.m1 + weight * s
    sums.m2 = sums.m2 + weight * (square - w)
    sums.m3 = sums.m3 + weight * (s * (square - 3.0 * w) - w1)
    sums.m4 = sums.m4 + weight * (square * (square - 6.0 * w) + 3.0 * w * w - 4.0 * s * w1 - w2)


cdef inline vec log_bernoulli(vec y, vec eta) noexcept nogil:
    return y * eta - vmax(eta, splat(0)) - vlog(1.0 + vexp(vmin(eta, -eta)))


cdef Count integrate_presence(vec y, vec mu, const Latent* latent) noexcept nogil:
    """Integrate p^y (1 - p)^(1 - y), where p has the log odds mu + z, and y is from 0 to 1."""
    cdef Count out
    cdef int i, node, n_nodes = 0
    cdef vec one = splat(1), sd = vsqrt(latent.v), z, eta, small, p, w, weight
    if vsum(latent.v) < 2 * LANES * LEAST_VARIANCE:
        # One yes or no says nothing of a site's own variance, so without a score it stays at zero.
        small, p = vexp(vmin(mu, -mu)), one / (one + vexp(-mu))
        memset(&out, 0, sizeof(Count))
        out.loglike, out.mu = log_bernoulli(y, mu), y - p
        out.mu_mu = small / ((one + small) * (one + small))
        return out

    # An even trapezoid, fine enough for the Gaussian and for the logistic's poles at +-i pi.
    cdef vec needed = vmin(LOGISTIC_REACH * vsqrt(1.2 + 0.8 * latent.v), splat(MOST_LOGISTIC_NODES))
    for i in range(LANES):
        n_nodes = max(n_nodes, 1 + <int>lane(&needed, i)[0])
    cdef vec step = sd * (LOGISTIC_REACH / n_nodes)
    cdef vec middle = vmin(vmax(-mu, latent.v * (y - one)), latent.v * y)  # near the mode
    cdef vec top = log_bernoulli(y, mu + middle) - 0.5 * latent.precision * middle * middle
    cdef Sums sums = no_sums()
    for node in range(-n_nodes, n_nodes + 1):
        z = middle + step * <double>node
        eta = mu + z
        small = vexp(vmin(eta, -eta))
        p = one / (one + small)
        weight = p * vexp(y * eta - vmax(eta, splat(0)) - 0.5 * latent.precision * z * z - top)
        w, p = small * p * p, if_below(eta, splat(0), small * p, p)
        add_node(&sums, weight, y - p, w, w * (one - 2.0 * p), w * (one - 6.0 * w))
    sums = cumulants(sums)
    top = top + vlog(sums.total * (LOGISTIC_REACH / n_nodes)) - 0.5 * log(2 * M_PI)
    return count_of(top, sums.m1, sums.m2, sums.m3, sums.m4)


cdef Count integrate_abundance(vec k, const Span* span, const Latent* latent) noexcept nogil:
    """Integrate the Poisson probability of k + 1, given that the count is not zero.

    That is the probability of k, times (rate + t) / (k + 1) with t = rate / (e^rate - 1). The factor
    is smooth and grows slowly, so the nodes for a count of k serve.
    """
    cdef int node
    cdef vec one = splat(1), zero = splat(0), precision = latent.precision
    cdef vec spread = latent.v * (span.rate + one)  # as in powers
    cdef vec delta, growth, rate, weight, t, t1, t2, t3, rest
    cdef vec[MOST_NODES] growths
    cdef Sums sums = no_sums()
    fill_growth(span, latent.rule, growths)
    for node in range(RULE_NODES[latent.rule]):
        delta = span.right - NODE[latent.rule][node] * span.width
        growth, rate = growths[node], span.rate + growths[node]
        t = one - rate * (0.5 - rate * (1.0 / 12 - rate * rate * (1.0 / 720)))
        t = if_below(rate, splat(0.05), t, rate / vmax(vexp(rate) - one, splat(0.01)))
        weight = vexp((span.pull - 0.5 * precision * delta) * delta - growth) * (rate + t)
        rest = one - t - rate
        t1 = t * rest  # and so on: t's derivatives in the log-rate
        t2 = t1 * rest - t * (t1 + rate)
        t3 = t2 * rest - 2.0 * t1 * (t1 + rate) - t * (t2 + rate)
        add_node(
            &sums,
            weight * NODE_WEIGHT[latent.rule][node],
            if_below(spread, one, one - t - growth, delta),
            if_below(spread, one, rate + t1, zero),
            if_below(spread, one, rate + t2, zero),
            if_below(spread, one, rate + t3, zero),
        )
    sums = cumulants(sums)
    cdef vec squared = precision * precision
    cdef vec loglike = at_mode(k, span) - 0.5 * precision * span.z * span.z
    loglike = loglike + vlog(sums.total * span.width / (k + one))
    return count_of(
        loglike - 0.5 * (latent.log_v + log(2 * M_PI)),
        if_below(spread, one, k - span.rate + sums.m1, (span.z + sums.m1) * precision),
        if_below(spread, one, sums.m2, sums.m2 * squared - precision),
        if_below(spread, one, sums.m3, sums.m3 * (squared * precision)),
        if_below(spread, one, sums.m4, sums.m4 * (squared * squared)),
    )


cdef void integrate_cells(
    int cell, int count, const vec* y, const vec* mu, const Latent* latent, Count* out
) noexcept nogil:
    """Integrate up to BATCH vectors of cells."""
    cdef Span[BATCH] span
    cdef int k
    if cell != PRESENCE:
        find_spans(count, y, mu, latent, span)
    if cell == WHOLE_COUNT:
        integrate_spans(count, y, span, latent, out)
        return
    for k in range(count):
        if cell == PRESENCE:
            out[k] = integrate_presence(y[k], mu[k], latent + k)
        else:
            out[k] = integrate_abundance(y[k], span + k, latent + k)
