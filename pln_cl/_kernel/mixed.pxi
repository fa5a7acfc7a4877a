# A species' likelihood with random terms, by expectation propagation. Each lane is one species.
#
# Site i has the log-rate mu_i + z_i'u + e_i, with e_i ~ N(0, v). Its r random effects have the
# covariance Sigma = F F', so u = F b, and over all sites b ~ N(0, inv(Q)).
#
# Each count has a Gaussian stand-in, exp(shift * log-rate - precision * log-rate^2 / 2). With e_i
# integrated out the stand-ins are a linear mixed model, whose sites have the weights w = precision /
# (1 + v precision). With x_i = F'z_i, the posterior of b has the precision C = Q + sum(w x x').
#
# A site's cavity is the distribution of its log-rate given the other sites. A stand-in is settled
# when it has its count's first two derivatives there. The linear model's score is then that of the
# approximate likelihood, and its curvature lacks only the counts' third and fourth derivatives.
#
# Minka (2001), Uncertainty in Artificial Intelligence 17, 362-369.
# Bates, Maechler, Bolker and Walker (2015), Journal of Statistical Software 67(1): the linear model.

include "envelope.pxi"

cdef enum:
    MAX_SWEEPS = 100

cdef double NUDGE = 1e-4  # the relative change in the latent covariance, for a finite difference
cdef double LEAST_OWN_VARIANCE = 1e-8  # it bounds the weights, whose products would lose all digits
cdef double LEAST_SHARE = 1e-10  # of a variance that a count leaves; less would be lost in rounding


cdef struct Site:
    vec y, mu, seen
    vec precision, shift  # the stand-in
    vec weight, pull  # its log is pull * m - weight * m^2 / 2, for m = z'u
    vec fitted, kept  # E[m], and 1 - weight * Var[m]
    vec score  # the linear model's, in mu; minus its derivative is weight * kept
    vec centre, spread  # the cavity's mean and variance
    vec miss_score, miss_bend  # how far the stand-in is from settled
    Count count  # at the cavity


cdef struct Inputs:
    const double* counts
    const double* mu
    const double* covariance
    double* stand_ins
    const double* tol


cdef inline vec along_column(const vec* x, const double* column, Py_ssize_t step, Py_ssize_t n) noexcept nogil:
    """Return the product of x with a column of the design, whose entries lie ``step`` apart."""
    cdef Py_ssize_t i = 0
    cdef vec a = splat(0), b = a, c = a, d = a
    while i + 4 <= n:
        a, b = a + x[i] * column[i * step], b + x[i + 1] * column[(i + 1) * step]
        c, d = c + x[i + 2] * column[(i + 2) * step], d + x[i + 3] * column[(i + 3) * step]
        i += 4
    while i < n:
        a = a + x[i] * column[i * step]
        i += 1
    return (a + b) + (c + d)


@cython.final
cdef class Mixed:
    """The work space for one structure of random terms. One thread uses an instance at a time.

    Parameters
    ----------
    effects, z : ndarray of shape (n, r)
        The places of each site's random effects among all q, and what multiplies them.
    first, origin, column_start, below : ndarray
        The Envelope of C.
    prior : ndarray
        Q, in that envelope.
    log_roots : float
        Half of log det Q.
    cell : int
        Which likelihood; see parts.pxi.

    Notes
    -----
    The methods share these arguments, for m species:

    counts, mu : ndarray of shape (m, n)
        A mu of minus infinity leaves its cell out.
    covariance : ndarray of shape (m, 1 + r * r)
        v, then Sigma by rows.
    stand_ins : ndarray of shape (m, 2, n)
        The precisions and shifts to start from, which may be zeros. They are updated in place.
    tol : ndarray of shape (m,)
        For the sum of the squared misses, which is about the error in the log-likelihood.
    """

    cdef object arrays
    cdef int cell
    cdef Py_ssize_t n, r, width, n_entries
    cdef const Py_ssize_t* effects
    cdef const double* z
    cdef const double* prior
    cdef Envelope C
    cdef Site* sites
    cdef vec* inverse  # of C
    cdef vec* x  # (n, r)
    cdef vec* b
    cdef vec* root  # F
    cdef vec* covariance
    cdef vec* row  # r numbers of scratch
    # Twice the score in the covariance is squares - traces. Both are laid out like it.
    cdef vec* squares
    cdef vec* traces
    cdef vec* totals  # log det C, and the sum of the squared misses
    cdef Py_ssize_t[LANES] species  # in each lane; the last repeats to fill them
    cdef double* stand_ins[LANES]  # where each lane's are kept
    cdef Py_ssize_t n_busy  # the lanes that repeat no other; what the rest compute is not read
    cdef double log_roots

    def __init__(self, effects, z, first, origin, column_start, below, prior, double log_roots, int cell=WHOLE_COUNT):
        cdef Py_ssize_t n, r, q = len(first), per_site = sizeof(Site) // sizeof(vec)
        (n, r), self.cell, self.log_roots = effects.shape, cell, log_roots
        self.n, self.r, self.width, self.n_entries = n, r, 1 + r * r, len(prior)
        self.effects, self.z = indices(effects, (n, r)), doubles(z, (n, r))
        self.prior = doubles(prior, prior.shape)
        self.C.size, self.C.first, self.C.origin = q, indices(first, (q,)), indices(origin, (q,))
        self.C.column_start = indices(column_start, (q + 1,))
        self.C.below = indices(below, (self.n_entries - q,))
        space = vectors(n * (per_site + r) + 2 * self.n_entries + 5 * q + 4 * self.width + r + 2)
        self.arrays = effects, z, first, origin, column_start, below, prior, space
        self.x = aligned(space)
        self.C.values = self.x + n * r
        self.inverse = self.C.values + self.n_entries
        self.C.scratch = self.inverse + self.n_entries
        self.b = self.C.scratch + 4 * q
        self.root = self.b + q
        self.covariance, self.squares = self.root + self.width, self.root + 2 * self.width
        self.traces, self.row = self.root + 3 * self.width, self.root + 4 * self.width
        self.totals = self.row + r
        self.sites = <Site*>(self.totals + 2)

    def derivatives(self, counts, mu, covariance, stand_ins, tol, design, directions):
        """Settle the stand-ins, and differentiate the log-likelihood.

        Parameters
        ----------
        design : ndarray of shape (n, d)
            The directions in mu.
        directions : ndarray of shape (m, k, 1 + r * r)
            Those in the covariance. A short step along each must leave it a covariance.

        Returns
        -------
        ndarray of shape (m, 2 + s + s * s + k * k), for s = d + k
            The log-likelihood, less the saturated one; the sum of the squared misses; the score; the
            information; and the linear model's expected information on the covariance.
        """
        cdef Py_ssize_t m = len(counts), n = self.n, d = design.shape[1], k = directions.shape[1]
        cdef Py_ssize_t group, size = d + k, length = 2 + size + size * size + k * k
        cdef Inputs inputs = self.checked(counts, mu, covariance, stand_ins, tol)
        cdef const double* columns = doubles(design, (n, d))
        cdef const double* given = doubles(directions, (m, k, self.width))
        result, space = np.empty((m, length)), vectors(length + self.work_space(d, k))
        cdef double* out = doubles(result, result.shape)
        cdef vec* found = aligned(space)
        with nogil:
            for group in range((m + LANES - 1) // LANES):
                self.settle(&inputs, group, m)
                self.gather(given, k * self.width, found + length)
                found[0], found[1] = self.loglike(), self.totals[1]
                self.differentiate(columns, d, found + length, k, found + 2)
                self.scatter(found, length, out)
        return result

    def cells(self, counts, mu, covariance, stand_ins, tol):
        """Settle the stand-ins, and describe each site.

        Returns
        -------
        by_site : ndarray of shape (m, n, 7 + 2 * r)
            The weight; the score in mu and minus its derivative; the cavity's mean and variance;
            the site's term of the log-likelihood; and its squared miss. Then the vectors s and t for
            which its term of the score in Sigma is z (score * s - t)' / 2. E[u] is Sigma s.
        by_effect : ndarray of shape (m, q)
            The rest of the log-likelihood, less half of log det Q.
        """
        cdef Py_ssize_t group, i, m = len(counts), n = self.n, r = self.r, q = self.C.size
        cdef Py_ssize_t length = 7 + 2 * r
        cdef Inputs inputs = self.checked(counts, mu, covariance, stand_ins, tol)
        by_site, by_effect, space = np.empty((m, n, length)), np.empty((m, q)), vectors(n * length + q)
        cdef double* sites_out = doubles(by_site, by_site.shape)
        cdef double* effects_out = doubles(by_effect, by_effect.shape)
        cdef vec* found = aligned(space)
        with nogil:
            for group in range((m + LANES - 1) // LANES):
                self.settle(&inputs, group, m)
                for i in range(n):
                    self.describe(i, found + i * length)
                self.scatter(found, n * length, sites_out)
                for i in range(q):
                    found[i] = vlog(entry(&self.C, i, i)[0])
                self.scatter(found, q, effects_out)
        return by_site, by_effect

    def residuals(self, weights, covariance, columns):
        """Return (m, c, n) columns less the random effects fitted to them, given (m, n) weights."""
        cdef Py_ssize_t group, i, a, m = len(weights), n = self.n, c = columns.shape[1]
        cdef const double* w = doubles(weights, (m, n))
        cdef const double* sigma = doubles(covariance, (m, self.width))
        cdef const double* given = doubles(columns, (m, c, n))
        result, space = np.empty((m, c, n)), vectors(n * (c + 1))
        cdef double* out = doubles(result, result.shape)
        cdef vec* found = aligned(space)
        with nogil:
            for group in range((m + LANES - 1) // LANES):
                self.choose(group, m)
                self.gather(sigma, self.width, self.covariance)
                self.gather(w, n, found)
                for i in range(n):
                    self.sites[i].weight = found[i]
                self.assemble(self.covariance)
                self.gather(given, c * n, found)
                for a in range(c):
                    self.subtract_fit(found + a * n)
                self.scatter(found, c * n, out)
        return result

    # Between the species' rows and the lanes

    cdef Inputs checked(self, counts, mu, covariance, stand_ins, tol) except *:
        cdef Py_ssize_t m = len(counts), n = self.n
        return Inputs(
            doubles(counts, (m, n)), doubles(mu, (m, n)), doubles(covariance, (m, self.width)),
            doubles(stand_ins, (m, 2, n)), doubles(tol, (m,)),
        )

    cdef void choose(self, Py_ssize_t group, Py_ssize_t m) noexcept nogil:
        cdef Py_ssize_t j
        self.n_busy = min(m - group * LANES, <Py_ssize_t>LANES)
        for j in range(LANES):
            self.species[j] = min(group * LANES + j, m - 1)

    cdef void gather(self, const double* rows, Py_ssize_t length, vec* out) noexcept nogil:
        cdef Py_ssize_t a, j
        for a in range(length):
            for j in range(LANES):
                lane(out + a, j)[0] = rows[self.species[j] * length + a]

    cdef void scatter(self, const vec* values, Py_ssize_t length, double* rows) noexcept nogil:
        cdef Py_ssize_t a, j
        for a in range(length):
            for j in range(self.n_busy):
                rows[self.species[j] * length + a] = lane(values + a, j)[0]

    # The linear mixed model

    cdef void assemble(self, const vec* covariance) noexcept nogil:
        """Set F, each x, and the factor of C, from the sites' weights."""
        cdef Py_ssize_t i, a, b, r = self.r
        cdef const Py_ssize_t* effects
        cdef vec* F = self.root
        cdef vec* x
        cdef vec* cell
        cdef vec total
        for a in range(r):
            for b in range(a + 1):
                total = covariance[1 + a * r + b] - inner(F + a * r, F + b * r, 0, b)
                if b < a:
                    F[a * r + b] = total / F[b * r + b]
                else:  # a variance of zero still has a score, which is found by dividing by F
                    F[a * r + a] = vsqrt(vmax(total, 1e-11 * covariance[1 + a * r + a]) + 1e-20)
        for a in range(self.n_entries):
            self.C.values[a] = splat(self.prior[a])
        for i in range(self.n):
            x, effects = self.x + i * r, self.effects + i * r
            for a in range(r):
                total = splat(0)
                for b in range(a, r):
                    total = total + self.z[i * r + b] * F[b * r + a]
                x[a], total = total, total * self.sites[i].weight
                for b in range(a + 1):
                    cell = entry(&self.C, effects[a], effects[b])
                    cell[0] = cell[0] + total * x[b]
        self.totals[0] = factorise(&self.C)

    cdef inline void add_pull(self, Py_ssize_t i, vec pull) noexcept nogil:
        cdef Py_ssize_t a
        for a in range(i * self.r, (i + 1) * self.r):
            self.b[self.effects[a]] = self.b[self.effects[a]] + pull * self.x[a]

    cdef inline vec fitted(self, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t a
        cdef vec total = splat(0)
        for a in range(i * self.r, (i + 1) * self.r):
            total = total + self.b[self.effects[a]] * self.x[a]
        return total

    cdef void subtract_fit(self, vec* column) noexcept nogil:
        cdef Py_ssize_t i
        memset(self.b, 0, self.C.size * sizeof(vec))
        for i in range(self.n):
            self.add_pull(i, self.sites[i].weight * column[i])
        substitute(&self.C, self.b)
        for i in range(self.n):
            column[i] = column[i] - self.fitted(i)

    cdef inline void covary(self, Py_ssize_t i, vec* out) noexcept nogil:
        """Write the posterior covariance of site i's part of b with its m."""
        cdef Py_ssize_t a, b, r = self.r
        cdef const Py_ssize_t* effects = self.effects + i * r
        cdef vec total
        for a in range(r):
            total = splat(0)
            for b in range(r):
                total = total + self.x[i * r + b] * self.inverse[
                    entry(&self.C, effects[a], effects[b]) - self.C.values
                ]
            out[a] = total

    cdef void unwhiten(self, vec* row) noexcept nogil:
        """Replace a row by itself times inv(F)."""
        cdef Py_ssize_t a, b, r = self.r
        for a in range(r - 1, -1, -1):
            for b in range(a + 1, r):
                row[a] = row[a] - row[b] * self.root[b * r + a]
            row[a] = row[a] / self.root[a * r + a]

    cdef void solve(self, const vec* covariance) noexcept nogil:
        """Set each site's cavity, and the linear model's scores."""
        cdef Py_ssize_t i, a, b, r = self.r
        cdef Site* site
        cdef vec variance, scale, square, trace, v = covariance[0], one = splat(1)
        cdef vec* squares = self.squares
        cdef vec* traces = self.traces
        for i in range(self.n):
            site = self.sites + i
            scale = one / (one + v * site.precision)
            site.weight = site.precision * scale
            site.pull = (site.shift - site.precision * site.mu) * scale
        self.assemble(covariance)
        memset(self.b, 0, self.C.size * sizeof(vec))
        for i in range(self.n):
            self.add_pull(i, self.sites[i].pull)
        substitute(&self.C, self.b)
        invert_within(&self.C, self.inverse)

        memset(squares, 0, 2 * self.width * sizeof(vec))
        for i in range(self.n):
            site = self.sites + i
            self.covary(i, self.row)
            variance = inner(self.row, self.x + i * r, 0, r)
            site.fitted, site.kept = self.fitted(i), vmax(one - site.weight * variance, splat(1e-14))
            site.score, variance = site.pull - site.weight * site.fitted, variance / site.kept
            site.centre, site.spread = site.mu + site.fitted - variance * site.score, variance + v
            squares[0] = squares[0] + site.score * site.score
            traces[0] = traces[0] + site.weight * site.kept
            for b in range(r):
                square, trace = site.score * self.b[self.effects[i * r + b]], site.weight * self.row[b]
                for a in range(r):
                    squares[1 + a * r + b] = squares[1 + a * r + b] + self.z[i * r + a] * square
                    traces[1 + a * r + b] = traces[1 + a * r + b] + self.z[i * r + a] * trace
        for a in range(r):
            self.unwhiten(squares + 1 + a * r)
            self.unwhiten(traces + 1 + a * r)

    # The stand-ins

    cdef void settle(self, const Inputs* inputs, Py_ssize_t group, Py_ssize_t m) noexcept nogil:
        """Take a group of the species into the lanes, and settle their stand-ins."""
        cdef Py_ssize_t j
        cdef vec tol
        self.choose(group, m)
        self.gather(inputs.covariance, self.width, self.covariance)
        self.gather(inputs.tol, 1, &tol)
        for j in range(LANES):
            self.stand_ins[j] = inputs.stand_ins + 2 * self.n * self.species[j]
        self.load(inputs.counts, inputs.mu)
        self.sweep(tol)

    cdef void load(self, const double* counts, const double* mu) noexcept nogil:
        """Read the sites of the lanes' species, whose covariances are in place."""
        cdef Py_ssize_t i, j, at, n = self.n
        cdef Site* site
        cdef vec zero = splat(0), lowest = splat(-DBL_MAX)
        self.covariance[0] = self.covariance[0] + LEAST_OWN_VARIANCE
        for i in range(n):
            memset(&self.sites[i].count, 0, sizeof(Count))
            site = self.sites + i
            for j in range(LANES):
                at = self.species[j] * n + i
                lane(&site.y, j)[0], lane(&site.mu, j)[0] = counts[at], mu[at]
                lane(&site.precision, j)[0] = self.stand_ins[j][i]
                lane(&site.shift, j)[0] = self.stand_ins[j][n + i]
        for i in range(n):
            site = self.sites + i
            site.seen = if_below(site.mu, lowest, zero, splat(1))
            site.precision = if_below(site.mu, lowest, zero, site.precision)
            site.shift = if_below(site.mu, lowest, zero, site.shift)
            site.mu = if_below(site.mu, lowest, zero, site.mu)

    cdef void sweep(self, vec tol) noexcept nogil:
        """Update all stand-ins at once until they are settled, and write them back."""
        cdef Py_ssize_t i, j, sweep, n = self.n
        cdef vec length = splat(1)
        for sweep in range(MAX_SWEEPS):
            self.solve(self.covariance)
            for j in range(self.n_busy):
                if lane(&length, j)[0]:
                    self.integrate(j)
            length = self.compare(length, sweep == 0)
            length = if_below(tol, self.totals[1], length, splat(0))  # a settled species waits
            if sweep == 0:  # without stand-ins there is no information, however small the misses
                length = if_below(self.traces[0], splat(1e-300), splat(1), length)
            for j in range(self.n_busy, LANES):
                lane(&length, j)[0] = 0
            if vsum(length) == 0 or sweep == MAX_SWEEPS - 1:
                break
            self.update(length)
        for j in range(self.n_busy if sweep else 0):
            for i in range(n):
                self.stand_ins[j][i] = lane(&self.sites[i].precision, j)[0]
                self.stand_ins[j][n + i] = lane(&self.sites[i].shift, j)[0]

    cdef void integrate(self, Py_ssize_t j) noexcept nogil:
        """Integrate lane j's counts over their cavities. Here a vec holds several of its sites."""
        cdef Py_ssize_t i, k, part, size = 0
        cdef Site* site
        cdef Site* packed[BATCH * LANES]
        cdef vec[BATCH] y, centre, spread
        cdef Latent[BATCH] latent
        cdef Count[BATCH] count
        for i in range(self.n):
            packed[size] = self.sites + i
            size += lane(&self.sites[i].seen, j)[0] != 0
            if size < BATCH * LANES and i < self.n - 1:
                continue
            for k in range((size + LANES - 1) // LANES * LANES):
                site = packed[min(k, size - 1)]
                lane(y, k)[0], lane(centre, k)[0] = lane(&site.y, j)[0], lane(&site.centre, j)[0]
                lane(spread, k)[0] = lane(&site.spread, j)[0]
            for k in range((size + LANES - 1) // LANES):
                latent[k] = latent_of(spread[k])
            integrate_cells(self.cell, (size + LANES - 1) // LANES, y, centre, latent, count)
            for k in range(size):
                for part in range(6):
                    lane(<vec*>&packed[k].count + part, j)[0] = lane(
                        <vec*>&count[k // LANES] + part, k % LANES
                    )[0]
            size = 0

    cdef vec compare(self, vec length, bint is_first) noexcept nogil:
        """Set the stand-ins' misses, and return the length of the next update.

        Zeros in one group each make the same correction, and together overshoot. So the length is
        Aitken's: the one that, in hindsight, would have minimised the miss after the last update.
        """
        cdef Py_ssize_t i
        cdef Site* site
        cdef vec in_score, in_bend, scale, total = splat(0), shared = total
        for i in range(self.n):
            site = self.sites + i
            scale = site.spread + splat(0.1) / (site.y + 1.0)  # a miss counts at a variance of zero too
            in_score = (site.count.mu - site.score) * vsqrt(scale)
            in_bend = (site.count.mu_mu - site.weight * site.kept) * scale
            total = total + in_score * in_score + in_bend * in_bend
            shared = shared + in_score * site.miss_score + in_bend * site.miss_bend
            site.miss_score, site.miss_bend = in_score, in_bend
        if not is_first:
            length = length * (self.totals[1] - shared) / (self.totals[1] - 2.0 * shared + total + 1e-300)
        self.totals[1] = total
        return if_below(length, splat(0), splat(0.5), vmin(vmax(length, splat(0.1)), splat(1)))

    cdef void update(self, vec length) noexcept nogil:
        cdef Py_ssize_t i
        cdef Site* site
        cdef vec bend, left
        for i in range(self.n):
            site = self.sites + i
            bend = site.count.mu_mu
            left = vmax(1.0 - site.spread * bend, splat(LEAST_SHARE))
            site.precision = site.precision + length * (bend / left - site.precision)
            site.shift = site.shift + length * ((bend * site.centre + site.count.mu) / left - site.shift)

    # What follows from them

    cdef inline vec site_loglike(self, const Site* site) noexcept nogil:
        cdef vec variance = site.spread - self.covariance[0]
        return site.count.loglike + 0.5 * (site.score * (variance * site.score - site.fitted) - vlog(site.kept))

    cdef vec loglike(self) noexcept nogil:
        cdef Py_ssize_t i
        cdef vec total = self.log_roots - 0.5 * self.totals[0]
        for i in range(self.n):
            total = total + self.site_loglike(self.sites + i)
        return total

    cdef void describe(self, Py_ssize_t i, vec* out) noexcept nogil:
        cdef Py_ssize_t a, r = self.r
        cdef const Site* site = self.sites + i
        out[0], out[1], out[2] = site.weight, site.score, site.weight * site.kept
        out[3], out[4], out[5] = site.centre, site.spread, self.site_loglike(site)
        out[6] = site.miss_score * site.miss_score + site.miss_bend * site.miss_bend
        self.covary(i, out + 7 + r)
        for a in range(r):
            out[7 + a], out[7 + r + a] = self.b[self.effects[i * r + a]], out[7 + r + a] * site.weight
        self.unwhiten(out + 7)
        self.unwhiten(out + 7 + r)

    cdef Py_ssize_t work_space(self, Py_ssize_t d, Py_ssize_t k) noexcept:
        """Return how many vecs `differentiate` uses, from its directions on."""
        return (k + 3) * self.width + self.n * (d + 2 * k + 8)

    cdef void differentiate(
        self, const double* design, Py_ssize_t d, vec* directions, Py_ssize_t k, vec* score
    ) noexcept nogil:
        """Write the score and both informations. Work space follows the directions.

        The linear model's second derivatives in the covariance are finite differences of its score.
        These also say how each cavity moves, and so what its count adds beyond its stand-in.
        """
        cdef Py_ssize_t i, a, b, n = self.n, width = self.width, size = d + k
        cdef vec* H = score + size
        cdef vec* expected = H + size * size
        cdef vec* nudged = directions + k * width
        cdef vec* squares = nudged + width  # then the traces, as they were before the nudge
        cdef vec* scores = squares + 2 * width  # likewise the sites' scores, centres and spreads
        cdef vec* centres = scores + n
        cdef vec* spreads = centres + n
        cdef vec* by_centre = spreads + n  # (size, n)
        cdef vec* by_spread = by_centre + size * n  # (k, n)
        cdef vec* excess = by_spread + k * n  # (4, n): count less stand-in, in mu, v, mu_v and v_v
        cdef vec* column = excess + 4 * n  # scratch
        cdef vec* direction
        cdef Site* site
        cdef const Count* count
        cdef vec step, along, across
        memcpy(squares, self.squares, 2 * width * sizeof(vec))
        for i in range(n):
            site, count = self.sites + i, &self.sites[i].count
            scores[i], centres[i], spreads[i] = site.score, site.centre, site.spread
            excess[i], by_spread[i] = count.mu - site.score, splat(1) / site.kept
            excess[n + i] = count.v - 0.5 * (site.score * site.score - site.weight * site.kept)
            excess[2 * n + i] = count.mu_v - count.mu * count.mu_mu
            excess[3 * n + i] = count.v_v + count.mu_mu * (0.5 * count.mu_mu - count.mu * count.mu)
        for a in range(d):
            for i in range(n):
                column[i] = splat(design[i * d + a])
            self.subtract_fit(column)
            for i in range(n):  # by_spread is not in use yet, and holds 1 / kept
                by_centre[a * n + i], column[i] = column[i] * by_spread[i], column[i] * self.sites[i].weight
            score[a] = along_column(scores, design + a, d, n)
            for b in range(a + 1):
                H[a * size + b] = along_column(column, design + b, d, n)

        for a in range(k):
            direction = directions + a * width
            along, across = inner(direction, squares, 0, width), inner(direction, squares + width, 0, width)
            score[d + a], step = 0.5 * (along - across), self.short_step(direction, squares + width)
            for b in range(width):
                nudged[b] = self.covariance[b] + step * direction[b]
            self.solve(nudged)
            step = splat(1) / step
            for b in range(2 * width):
                self.squares[b] = (self.squares[b] - squares[b]) * (-0.5 * step)
            for b in range(a + 1):
                expected[a * k + b] = inner(directions + b * width, self.traces, 0, width)
                expected[b * k + a] = expected[a * k + b]
                along = inner(directions + b * width, self.squares, 0, width)
                H[(d + a) * size + d + b] = along - expected[a * k + b]
            for i in range(n):
                site = self.sites + i
                column[i] = (scores[i] - site.score) * step
                by_centre[(d + a) * n + i] = (site.centre - centres[i]) * step
                by_spread[a * n + i] = (site.spread - spreads[i]) * step
            for b in range(d):
                H[(d + a) * size + b] = along_column(column, design + b, d, n)

        for a in range(size):
            score[a] = score[a] + inner(excess, by_centre + a * n, 0, n)
        for a in range(k):
            score[d + a] = score[d + a] + inner(excess + n, by_spread + a * n, 0, n)
            for i in range(n):
                column[i] = excess[2 * n + i] * by_spread[a * n + i]
            for b in range(d + a + 1):
                H[(d + a) * size + b] = H[(d + a) * size + b] + inner(column, by_centre + b * n, 0, n)
            for i in range(n):
                column[i] = excess[2 * n + i] * by_centre[(d + a) * n + i] + excess[3 * n + i] * by_spread[a * n + i]
            for b in range(a + 1):
                H[(d + a) * size + d + b] = H[(d + a) * size + d + b] + inner(column, by_spread + b * n, 0, n)
        for a in range(size):
            for b in range(a):
                H[b * size + a] = H[a * size + b]

    cdef vec short_step(self, const vec* direction, const vec* traces) noexcept nogil:
        """Return a step that changes the stand-ins' covariance by a share of NUDGE at most."""
        cdef Py_ssize_t a, b, r = self.r
        cdef vec part, size = 0.01 + direction[0] * traces[0]
        for a in range(r):
            for b in range(r):
                part = direction[1 + a * r + b] * direction[1 + a * r + b]
                part = part * traces[1 + a * r + a] * traces[1 + b * r + b]
                size = size + vsqrt(vmax(part, splat(0)))
        return splat(NUDGE) / size
