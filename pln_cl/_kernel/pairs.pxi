# The likelihood of two species' latent correlation rho, with each one's own parameters held fixed.
#
# With u a cell's standardised latent value and H_r the normalised Hermite polynomials, let
# h_r = E[H_r(u) | y]. By Mehler's formula, a site's likelihood over that at rho = 0 is
#
#     L(rho) = 1 + sum_r rho^r h_r(j) h_r(k),
#
# so each cell is integrated once, and a pair is a polynomial. Near |rho| = 1 the series is slow for
# large counts. A site whose last terms are not negligible is integrated directly instead.

cdef enum:
    N_TERMS = 64
    # A run of cells has these vectors. The place of h_0, which is one, holds log p(y).
    AT_LOGLIKE = 0
    AT_COUNT = N_TERMS
    AT_MU = N_TERMS + 1
    N_SLOTS = N_TERMS + 2
    MOST_HERMITE_NODES = 600
    MAX_PAIR_STEPS = 60

cdef double EDGE = atanh(0.999)
cdef double LONGEST_STEP = 1.3  # in atanh(rho)
# The relative error allowed in a site's series, at the maximum and on the way to a bound.
cdef double AT_MAXIMUM = 1e-4, AT_BOUNDS = 3e-3

cdef double[N_TERMS] FROM_LAST, FROM_BEFORE  # H_r = a u H_(r-1) - b H_(r-2)


cdef void make_recurrence() noexcept nogil:
    cdef int r
    for r in range(1, N_TERMS):
        FROM_LAST[r], FROM_BEFORE[r] = 1 / sqrt(r), sqrt((r - 1.0) / r)


make_recurrence()


cdef inline void hermite_run(vec y, vec mu, double variance, vec* h) noexcept nogil:
    """Set the h_r by the trapezoid rule, with steps that resolve both H_r and the cliff."""
    cdef Latent latent = latent_of(splat(variance))
    cdef Span span = span_of(y, mu, &latent)
    cdef double sd = sqrt(variance), most = 0
    cdef vec density = vmax(vsqrt(span.rate + latent.precision) * 1.5, splat(2 + 2.1 / sd))
    cdef vec needed = span.width * density
    cdef int i, r, node
    for i in range(LANES):
        most = max(most, lane(&needed, i)[0])
    cdef int n_nodes = <int>min(most / 2 + 1, MOST_HERMITE_NODES / 2) * 2
    cdef vec delta, other, u, v, a, a_before, b, b_before, new_a, new_b
    for node in range(0, n_nodes, 2):  # two at once, as each recurrence waits for itself
        delta = span.right - ((node + 0.5) / n_nodes) * span.width
        other = span.right - ((node + 1.5) / n_nodes) * span.width
        u, a = (span.z + delta) * (1 / sd), height(&span, delta, latent.precision)
        v, b = (span.z + other) * (1 / sd), height(&span, other, latent.precision)
        a_before = b_before = splat(0)
        h[0] = h[0] + (a + b)
        for r in range(1, N_TERMS):
            new_a = (FROM_LAST[r] * u) * a - FROM_BEFORE[r] * a_before
            new_b = (FROM_LAST[r] * v) * b - FROM_BEFORE[r] * b_before
            a_before, b_before, a, b = a, b, new_a, new_b
            h[r] = h[r] + (a + b)
    a = splat(1) / h[0]
    for r in range(1, N_TERMS):
        h[r] = h[r] * a
    h[AT_LOGLIKE], h[AT_COUNT], h[AT_MU] = integrate_count(y, mu, &latent).loglike, y, mu


def hermite_means(counts, mu, variance):
    """Integrate (m, n) cells for `Pairs`. One whose mu is -inf gets zeros, and so L = 1.

    Returns
    -------
    ndarray of shape (m, runs, slots, LANES)
        Slot r holds h_r, from r = 1.
    """
    cdef Py_ssize_t m, n, j, run, i, at, slot
    m, n = counts.shape
    cdef Py_ssize_t n_runs = (n + LANES - 1) // LANES
    result = np.zeros((m, n_runs, N_SLOTS, LANES))
    cdef const double* y = doubles(counts, (m, n))
    cdef const double* centre = doubles(mu, (m, n))
    cdef const double* v = doubles(variance, (m,))
    cdef vec* h = <vec*>doubles(result, result.shape)
    cdef vec some_y = splat(0), some_mu = splat(0), seen = splat(0)
    cdef bint is_seen
    with nogil:
        for j in range(m):
            for run in range(n_runs):
                for i in range(LANES):
                    at = j * n + min(run * LANES + i, n - 1)
                    is_seen = run * LANES + i < n and centre[at] != -INFINITY
                    lane(&some_y, i)[0] = y[at] if is_seen else 0
                    lane(&some_mu, i)[0] = centre[at] if is_seen else 0
                    lane(&seen, i)[0] = is_seen
                if v[j] > 0:
                    hermite_run(some_y, some_mu, v[j], h)
                    for slot in range(N_SLOTS):
                        h[slot] = h[slot] * seen
                h += N_SLOTS
    return result


cdef struct Side:
    # LANES cells of either species, with the mean and variance of u given the count.
    vec y, mu, sd, loglike, mean, variance


cdef inline void put(Side* side, int i, const vec* h, int at, double sd) noexcept nogil:
    cdef double mean = lane(<vec*>h + 1, at)[0]
    lane(&side.y, i)[0] = lane(<vec*>h + AT_COUNT, at)[0]
    lane(&side.mu, i)[0] = lane(<vec*>h + AT_MU, at)[0]
    lane(&side.loglike, i)[0] = lane(<vec*>h + AT_LOGLIKE, at)[0]
    lane(&side.sd, i)[0], lane(&side.mean, i)[0] = sd, mean
    lane(&side.variance, i)[0] = posterior_variance(h, at)


cdef inline double posterior_variance(const vec* h, int at) noexcept nogil:
    cdef double mean = lane(<vec*>h + 1, at)[0]
    return min(max(1 + sqrt(2) * lane(<vec*>h + 2, at)[0] - mean * mean, 1e-14), 1)


@cython.final
cdef class Pairs:
    """Likelihoods of pairs of species. One thread uses an instance at a time.

    Parameters
    ----------
    table : ndarray
        From `hermite_means`.
    sd, reliability : ndarray of shape (m,)
        Each species' latent deviation, and the share of its variance that is not Poisson noise.
    """

    cdef object arrays
    cdef const vec* table
    cdef const double* sd
    cdef const double* reliability
    cdef Py_ssize_t n_runs, j, k
    cdef double value, slope, bend  # log L summed over the sites, and its derivatives in rho
    # Sites that wait to be integrated directly: over the narrower cell, with the other within.
    cdef Side outer, inner
    cdef int n_waiting

    def __init__(self, table, sd, reliability):
        cdef Py_ssize_t m = len(sd)
        self.arrays, self.n_runs = (table, sd, reliability), table.shape[1]
        self.table = <vec*>doubles(table, (m, self.n_runs, N_SLOTS, LANES))
        self.sd, self.reliability = doubles(sd, (m,)), doubles(reliability, (m,))

    def test(self, pairs, null, critical):
        """Return (C, 4): each pair's correlation, its bounds, and the ratio against ``null``.

        A bound is where the ratio reaches ``critical``, or else -1 or 1; NaN skips them. A search
        that fails gives NaN.
        """
        cdef Py_ssize_t c, side, size = len(pairs)
        cdef const Py_ssize_t* members = indices(pairs, (size, 2))
        cdef const double* at_null = doubles(null, (size,))
        cdef const double* limit = doubles(critical, (size,))
        result = np.full((size, 4), np.nan)
        cdef double* out = doubles(result, result.shape)
        cdef double best, top, error
        with nogil:
            for c in range(size):
                self.j, self.k = members[2 * c], members[2 * c + 1]
                best = self.maximise()
                top, error = self.value, 1 / sqrt(max(-self.bend, 1e-12))
                self.evaluate(at_null[c], AT_MAXIMUM)
                out[0], out[3] = best, max(2 * (top - self.value), 0)
                if limit[c] > 0 and top == top:
                    for side in range(2):
                        out[1 + side] = self.bound(
                            2 * side - 1, best, top, error, at_null[c], out[3], limit[c]
                        )
                out += 4
        return result

    cdef double maximise(self) noexcept nogil:
        """Return the best rho, by Newton's method within a bracket, and leave ``value`` at it."""
        cdef double t = 0, low = -INFINITY, high = INFINITY, rho, step, new
        cdef int _
        for _ in range(MAX_PAIR_STEPS):
            rho = tanh(t)
            self.evaluate(rho, AT_MAXIMUM)
            if self.slope > 0:
                low = t
            else:
                high = t
            if low == EDGE or high == -EDGE or high - low < 1e-4:
                return rho
            step = self.slope / max(-self.bend, 1e-12)
            if fabs(step) < 0.02 * (1 - rho * rho) and self.slope * step < 3e-3:
                self.value += self.slope * step / 2
                return rho + step
            new = t + min(max(step / (1 - rho * rho), -LONGEST_STEP), LONGEST_STEP)
            t = min(max(new, -EDGE), EDGE) if low < new < high else (low + high) / 2
        self.value = NAN
        return NAN

    cdef double bound(
        self, double side, double best, double top, double error, double null, double ratio,
        double critical,
    ) noexcept nogil:
        """Return one bound, by Newton's method on the ratio's root. Here t runs outwards."""
        cdef double inside = side * atanh(best), outside = INFINITY
        cdef double t, rho, root, goal, step, new
        cdef int _
        if inside > EDGE - 1e-9:
            return side
        step = sqrt(critical * self.widening(best, best, null)) * error / (1 - best * best)
        t = inside + min(step, LONGEST_STEP)
        if side * (null - best) > 0 and ratio > critical / 9:  # the null is a point of the profile
            rho = best + (null - best) * sqrt(critical / ratio)
            t = side * atanh(min(max(rho, -0.9), 0.9)) if step > 0.7 and fabs(rho) < 0.9 else t
        for _ in range(MAX_PAIR_STEPS):
            t = min(t, EDGE)
            rho = side * tanh(t)
            self.evaluate(rho, AT_BOUNDS)
            root = sqrt(2 * max(top - self.value, 0))
            goal = sqrt(critical * self.widening(rho, best, null))
            if root < goal:
                inside = t
            else:
                outside = t
            if inside == EDGE:
                return side
            step = (goal - root) * max(root, 0.1) / max(-side * self.slope, 1e-12)
            if (fabs(goal - root) < 0.05 and fabs(step) < 0.02) or outside - inside < 1e-4:
                return min(max(rho + side * min(max(step, -0.02), 0.02), -1), 1)
            new = t + min(max(step / (1 - rho * rho), -LONGEST_STEP), LONGEST_STEP)
            t = new if inside < new < outside else (inside + outside) / 2
        return NAN

    cdef inline double widening(self, double rho, double best, double null) noexcept nogil:
        """Return how much the errors of the two variances multiply that of rho; one at the null.

        It is exact for Gaussian noise. The counts' own correlation r is rho sqrt(a b), for the
        reliabilities a and b, and without noise the factor is 1 + r^2.
        """
        cdef double a = self.reliability[self.j], b = self.reliability[self.k]
        cdef double r2 = min(max((rho - null) * (best - null), 0), 0.999) * a * b
        cdef double more = (1 / (a * a) + 1 / (b * b)) / 2 + r2 / (a * b) - 2 / a - 2 / b
        return max((1 + r2 + r2 * more) * (1 + r2) / ((1 - r2) * (1 - r2)), 1)

    cdef void evaluate(self, double rho, double tol) noexcept nogil:
        cdef const vec* a = self.table + self.j * self.n_runs * N_SLOTS
        cdef const vec* b = self.table + self.k * self.n_runs * N_SLOTS
        cdef double log_rho = log(fabs(rho) + 1e-300)
        cdef int r, i, last = <int>min(2 + log(1e-3 * tol) / log_rho, N_TERMS - 1)
        cdef double tail = 2 * exp(max((last + 1) * log_rho, -200)) / tol
        cdef vec x = splat(rho), one = splat(1), value = splat(0), slope = value, bend = value
        cdef vec L, first, second, error, good, product = one
        cdef Py_ssize_t run
        self.value = self.slope = self.bend = 0
        self.n_waiting = 0
        for run in range(self.n_runs):
            L = first = second = splat(0)
            for r in range(last, 0, -1):  # Horner's rule, with two derivatives
                second, first, L = second * x + first, first * x + L, L * x + a[r] * b[r]
            second, first, L = second * x + first, first * x + L, L * x + one
            # h_r oscillates by a quarter period per term, so two neighbours give its amplitude.
            error = a[last] * a[last] + a[last - 1] * a[last - 1]
            error = error * (b[last] * b[last] + b[last - 1] * b[last - 1])
            good = vmax(L - 1e-8 / tol, splat(0))
            good = if_below(error * (tail * tail), good * good, one, splat(0))
            L = if_below(good, one, one, L)
            product, L = product * L, good / L
            if run % BATCH == BATCH - 1 or run == self.n_runs - 1:  # one log serves several runs
                value, product = value + vlog(product), one
            first = first * L
            slope, bend = slope + first, bend + (2.0 * second * L - first * first)
            if vsum(good) < LANES:
                for i in range(LANES):
                    if lane(&good, i)[0] == 0:
                        self.wait(a, b, i, rho)
            a, b = a + N_SLOTS, b + N_SLOTS
        if self.n_waiting:
            self.integrate_waiting(rho)
        self.value += vsum(value)
        self.slope += vsum(slope)
        self.bend += vsum(bend)

    cdef void wait(self, const vec* a, const vec* b, int at, double rho) noexcept nogil:
        cdef bint swap = posterior_variance(a, at) > posterior_variance(b, at)
        cdef int i
        for i in range(self.n_waiting, LANES if self.n_waiting == 0 else self.n_waiting + 1):
            put(&self.outer, i, b if swap else a, at, self.sd[self.k if swap else self.j])
            put(&self.inner, i, a if swap else b, at, self.sd[self.j if swap else self.k])
        self.n_waiting += 1
        if self.n_waiting == LANES:
            self.integrate_waiting(rho)

    cdef void integrate_waiting(self, double rho) noexcept nogil:
        """Add L = E[p(y' | u)] / p(y'), over the outer cell's u given its count."""
        cdef Side* outer = &self.outer
        cdef Side* inner = &self.inner
        cdef vec one = splat(1), sd = inner.sd
        # The nodes go where both counts put u, taking the inner one's likelihood as Gaussian.
        cdef vec strength = one / inner.variance - one
        cdef vec damping = one / (one + strength * (1 - rho * rho))
        cdef vec precision = one + strength * damping * (rho * rho)
        cdef vec centre = inner.mean / inner.variance * damping * rho / precision
        cdef Latent guide = latent_of(outer.sd * outer.sd / precision)
        cdef Latent rest = latent_of(sd * sd * (1 - rho * rho))
        guide.rule = max(guide.rule, <int>N_EVEN_RULES)  # the inner count has a cliff too
        cdef Span span = span_of(outer.y, outer.mu + outer.sd * centre, &guide)
        cdef vec start = centre + span.z / outer.sd
        cdef vec dv = sd * sd * (-2 * rho), peak = splat(-1e300), total = splat(0)
        cdef vec delta, u, dmu, logs, w, first, second, m1 = total, m2 = total
        cdef vec[MOST_NODES] counts, centres
        cdef Latent[BATCH] rests
        cdef Count[MOST_NODES] given
        cdef const Count* count
        cdef int node, batch, rule = guide.rule, n_nodes = RULE_NODES[rule]
        for node in range(n_nodes):
            u = start + (span.right - NODE[rule][node] * span.width) / outer.sd
            counts[node], centres[node], rests[node % BATCH] = inner.y, inner.mu + sd * u * rho, rest
        for batch in range((n_nodes + BATCH - 1) // BATCH):
            node = batch * BATCH
            integrate_cells(
                WHOLE_COUNT, min(<int>BATCH, n_nodes - node), counts + node, centres + node, rests, given + node
            )
        for node in range(n_nodes):
            delta = span.right - NODE[rule][node] * span.width
            u = start + delta / outer.sd
            dmu, count = sd * u, given + node
            logs = outer.y * delta - span.rate * (vexp(delta) - 1.0) - 0.5 * u * u + count.loglike
            w = vexp(vmin(peak - logs, splat(0)))  # the sums are kept relative to the highest node
            peak, total, m1, m2 = vmax(peak, logs), total * w, m1 * w, m2 * w
            w = vexp(logs - peak) * NODE_WEIGHT[rule][node]
            first = count.mu * dmu + count.v * dv
            second = (count.mu_mu * dmu + 2.0 * count.mu_v * dv) * dmu + count.v_v * dv * dv
            total, m1 = total + w, m1 + w * first
            m2 = m2 + w * (first * first - second - 2.0 * count.v * sd * sd)
        logs = peak + vlog(total * span.width / outer.sd) - 0.5 * log(2 * M_PI)
        logs = logs + at_mode(outer.y, &span) - outer.loglike - inner.loglike
        m1, m2 = m1 / total, m2 / total
        m2 = m2 - m1 * m1
        for node in range(self.n_waiting):
            self.value += lane(&logs, node)[0]
            self.slope += lane(&m1, node)[0]
            self.bend += lane(&m2, node)[0]
        self.n_waiting = 0
