"""The importance-sampling E-step.

A cell is one site and one block of k species. With mu = o + B'x, lambda(z) = exp(mu + z) and omega
the inverse of the block's Sigma, the kernel integrates over z given the cell's counts y:

1. ``fit_proposal`` finds a Gaussian N(m, S) close to p(z | y), for LANES sites at once.
2. ``draw`` and ``weigh`` sample the paper's defensive mixture, alpha N(m, S) + (1 - alpha)
   N(m, Sigma), with a fixed share of the points in each part, FLOAT_LANES particles at once.
3. ``write_scores`` turns weighted moments into the cell's score.

The score in mu is E[omega z]. As E[y - lambda - omega z] = 0, it is also the mean of

    t = omega z + K (y - lambda - omega z),    K = omega inv(omega + W),    W ~ E[lambda],

which has no term linear in z and so far less Monte Carlo error. Up to a constant, t = K rho with
rho = W (z - m) - lambda, and only the moments of rho are sampled. With A = K W, the score in Sigma
is M / 2, where

    M = E[t] E[t]' - A + K (Var[rho] - diag(E[lambda] - W)) K'.

A mu of minus infinity marks a count that is missing; it is integrated out exactly. A species
index of -1 pads a short block in the same way. Python allocates the results and runs the threads.

A block of one species needs no sampling: see quadrature.pxi, newton.pxi, species.pxi, mixed.pxi,
mixed_species.pxi and pairs.pxi, which are built here.
"""

cimport cython
from libc.float cimport DBL_MAX
from libc.math cimport (
    INFINITY, M_PI, NAN, atanh, copysign, exp, expm1, fabs, isfinite, log, pow, sqrt, tanh,
)
from libc.string cimport memcpy, memset
from libc.time cimport CLOCKS_PER_SEC, clock, clock_t

from pln_cl._kernel.simd cimport (
    FLOAT_LANES, LANES, cpu_lanes, exponentiate, fexp, fexp_excess, fif_below, flush_denormals,
    fsplat, fvec, fvmax, fvmin, if_below, narrow_to, prefetch, restore_denormals, splat, sum_each,
    vec, vexp, vexp_less, vlog, vmax, vmin, vsqrt, vsum,
)

# Cython has no syntax for a function's attributes, so C declares these first.
cdef extern from *:
    """
    FLATTEN static void pln_score_five(void*, Py_ssize_t, Py_ssize_t);
    FLATTEN static void pln_add_five(void*);
    """


cdef struct Group:
    # LANES cells of one block. Vectors have k entries, and matrices k * k, by rows.
    double tolerance  # of the Gaussian fit
    const double* omega
    vec* y
    vec* saturated
    vec* mu
    vec* seen     # 1, or 0 for a missing count
    vec* m
    vec* W
    vec* pull     # y - omega m
    vec* rate     # lambda(m)
    vec* G        # lower triangular, with G'G = S
    vec* G_wide   # likewise for Sigma
    vec* D        # inv(S) - omega; diagonal, unless the caller gives S
    vec* K
    vec* scales   # log p(y, m) - log N(m; m, S), then log |Sigma|^1/2 / |S|^1/2
    vec* means    # log p(y), ESS, then the moments that ``accumulate`` sums
    vec* results  # as ``Cells.scores`` lays them out
    vec* scratch


include "_kernel/arrays.pxi"


cdef vectors(Py_ssize_t count):
    """Return an array with room for some vecs from where `aligned` points."""
    return np.zeros((count + 1) * LANES)


cdef vec* aligned(array) except NULL:
    """Return the first place in an array where no vec straddles two lines of the cache."""
    cdef size_t start = <size_t>doubles(array, array.shape)
    return <vec*>((start + sizeof(vec) - 1) // sizeof(vec) * sizeof(vec))


cdef inline double* lane(const vec* x, Py_ssize_t i) noexcept nogil:
    return <double*>x + i


cdef inline Py_ssize_t packed(Py_ssize_t a, Py_ssize_t b) noexcept nogil:
    """Return the place of entry (a, b) in a lower triangle stored by rows."""
    return max(a, b) * (max(a, b) + 1) // 2 + min(a, b)


include "_kernel/quadrature.pxi"
include "_kernel/newton.pxi"
include "_kernel/species.pxi"
include "_kernel/mixed.pxi"
include "_kernel/mixed_species.pxi"
include "_kernel/pairs.pxi"
include "_kernel/proposal.pxi"
include "_kernel/weights.pxi"
include "_kernel/totals.pxi"

# A smaller rate is sampled as this one times exp(shift), so that a float can hold it.
cdef double LEAST_LOG_RATE = -30

N_LANES = LANES
TILE_SIZE = TILE


def supported_lanes():
    """Return the widest vector of doubles that this processor can run."""
    return cpu_lanes()


@cython.final
cdef class Cells:
    """The cells of some blocks at some sites. One thread uses an instance at a time.

    Parameters
    ----------
    counts, saturated, mu : ndarray of shape (n_species, n_sites)
        ``saturated`` is each count's log-probability under a Poisson with that mean. Working
        relative to it keeps the likelihood exact for counts of 1e9.
    blocks : ndarray of shape (n_blocks, k)
    omega : ndarray of shape (n_blocks, k, k)
    points : ndarray of shape (n_tiles, k, TILE_SIZE)
        Standard normal points in single precision; n_tiles is a power of two.
    first_tile, n_particles : ndarray of shape (n_blocks, n_sites)
        A cell reads tiles ``first_tile ^ 0``, ``first_tile ^ 1``, ..., which keeps a Sobol
        sequence's balance wherever it starts.
    alpha : float
        The share of the particles that come from N(m, S).
    """

    cdef object arrays
    cdef const double* counts
    cdef const double* saturated
    cdef const double* mu
    cdef const double* omega
    cdef const float* points
    cdef const Py_ssize_t* blocks
    cdef const int* first_tile
    cdef const int* n_particles
    cdef double alpha
    cdef Py_ssize_t k, n_blocks, n_sites, n_tiles, n_sums, n_results
    cdef Group g
    cdef Sampler s
    cdef Totals totals
    cdef vec* free

    def __init__(self, counts, saturated, mu, blocks, omega, points, first_tile, n_particles, alpha):
        cdef Py_ssize_t k = blocks.shape[1]
        self.arrays = [
            np.ascontiguousarray(array)
            for array in (counts, saturated, mu, blocks, omega, points, first_tile, n_particles)
        ]
        counts, saturated, mu, blocks, omega, points, first_tile, n_particles = self.arrays
        self.n_blocks, self.n_sites, self.n_tiles = len(blocks), counts.shape[1], len(points)
        if self.n_tiles == 0 or self.n_tiles & (self.n_tiles - 1) or blocks.max() >= len(counts):
            raise ValueError("the kernel's arrays do not fit together")
        self.counts, self.mu = doubles(counts, counts.shape), doubles(mu, counts.shape)
        self.saturated = doubles(saturated, counts.shape)
        self.blocks = <Py_ssize_t*>address(blocks, np.intp, (self.n_blocks, k))
        self.omega = doubles(omega, (self.n_blocks, k, k))
        self.points = <float*>address(points, np.float32, (self.n_tiles, k, TILE))
        self.first_tile = <int*>address(first_tile, np.intc, (self.n_blocks, self.n_sites))
        self.n_particles = <int*>address(n_particles, np.intc, (self.n_blocks, self.n_sites))
        self.alpha = alpha
        self.k = k
        self.n_sums = 2 + 2 * k + k * (k + 1) // 2
        self.n_results = 2 + k + k * (k + 1)

        self.reserve(8 * k * k + 19 * k + (1 + LANES) * self.n_sums + (2 * k + 1) * VECS + 4)
        self.g.results = self.take(self.n_results)
        self.g.y, self.g.mu, self.g.seen = self.take(k), self.take(k), self.take(k)
        self.g.saturated, self.g.m, self.g.W = self.take(k), self.take(k), self.take(k)
        self.g.pull, self.g.rate = self.take(k), self.take(k)
        self.g.G, self.g.G_wide = self.take(k * k), self.take(k * k)
        self.g.D, self.g.K = self.take(k * k), self.take(k * k)
        self.g.scales, self.g.scratch = self.take(2), self.take(4 * k)
        self.g.means, self.s.sums = self.take(self.n_sums), <fvec*>self.take(LANES * self.n_sums)
        self.s.delta, self.s.excess = <fvec*>self.take(k * VECS), <fvec*>self.take(k * VECS)
        self.s.w = <fvec*>self.take(VECS)
        cdef Coefficients* c = &self.s.c
        c.G, c.G_wide = <float*>self.take(k * k), <float*>self.take(k * k)
        c.D, c.slope, c.lean = <float*>self.take(k * k), <float*>self.take(k), <float*>self.take(k)
        c.rate, c.shift = <float*>self.take(k), <float*>self.take(k)

    cdef int reserve(self, Py_ssize_t size) except -1:
        """Allocate aligned zeros, for ``take`` to hand out."""
        memory = np.zeros(LANES * (size + 1))
        self.arrays.append(memory)
        self.free = <vec*>((<size_t>doubles(memory, memory.shape) + sizeof(vec) - 1) & ~(sizeof(vec) - 1))
        return 0

    cdef vec* take(self, Py_ssize_t size) noexcept:
        self.free += size
        return self.free - size

    def scores(self):
        """Return each cell's log-likelihood, ESS, score and approximate curvature.

        Returns
        -------
        ndarray of shape (n_blocks, 2 + k + k (k + 1), n_sites)
            Along axis 1: log p(y); the ESS; the score in mu; the score in
            Sigma's upper triangle, by rows; A's upper triangle.
        """
        cdef Py_ssize_t block, group, row
        result = np.empty((self.n_blocks, self.n_results, self.n_sites))
        cdef double* out = doubles(result, result.shape)
        cdef unsigned mode
        with nogil:
            mode = flush_denormals()
            for block in range(self.n_blocks):
                for group in range((self.n_sites + LANES - 1) // LANES):
                    self.score_group(block, group * LANES)
                    for row in range(self.n_results):
                        self.store(out, block * self.n_results + row, group * LANES, self.g.results[row])
            restore_denormals(mode)
        return result

    def sums(self, design, observed):
        """Return the cells' ESS, and the rest of ``scores`` summed over each block's sites.

        Parameters
        ----------
        design : ndarray of shape (d, n_sites)
        observed : ndarray of shape (n_blocks,), or None
            From 0 for an expected curvature to 1 for the observed one; None for no curvature.

        Returns
        -------
        ess : ndarray of shape (n_blocks, n_sites)
        sums : ndarray of shape (n_blocks, 1 + q + k (k + 1) / 2)
            log p(y); the score in the block's q parameters; A's upper triangle.
        curvature : ndarray of shape (n_blocks, q, q), which is empty if not asked for
        """
        cdef Py_ssize_t block, group, site, a, k = self.k, d = len(design), m = k * (k + 1) // 2
        cdef Py_ssize_t width = 1 + k * d + 2 * m, q = 0 if observed is None else k * d + m
        cdef Py_ssize_t size = width + (m * (d * (d + 1) // 2 + d * k) + m * (m + 1) // 2 if q else 0)
        cdef Totals* s = &self.totals
        cdef const double* x = doubles(design, (d, self.n_sites))
        triangle = np.array(np.triu_indices(k), np.intp)
        s.rows = <Py_ssize_t*>address(triangle, np.intp, (2, m))
        s.columns, s.d = s.rows + m, d
        cdef const double* shares = doubles(observed, (self.n_blocks,)) if q else NULL
        self.reserve(d + k * (k + m + 1) + size)
        s.x, s.A, s.G, s.AG = self.take(d), self.take(k * k), self.take(m * k), self.take(k)
        s.score, s.mu_mu = self.take(width), NULL
        if q:
            s.mu_mu, s.mu_sigma = self.take(m * d * (d + 1) // 2), self.take(m * d * k)
            s.sigma_sigma = self.free

        ess, sums = np.empty((self.n_blocks, self.n_sites)), np.empty((self.n_blocks, width))
        curvature = np.empty((self.n_blocks, q, q))
        cdef double* ess_out = doubles(ess, ess.shape)
        cdef double* sums_out = doubles(sums, sums.shape)
        cdef double* curvature_out = doubles(curvature, curvature.shape)
        cdef unsigned mode
        with nogil:
            mode = flush_denormals()
            for block in range(self.n_blocks):
                memset(s.score, 0, size * sizeof(vec))
                s.observed = shares[block] if q else 0
                for group in range((self.n_sites + LANES - 1) // LANES):
                    site = group * LANES
                    self.score_group(block, site)
                    self.store(ess_out, block, site, self.g.results[1])
                    for a in range(d):
                        s.x[a] = self.read(x + a * self.n_sites, site)
                    self.add_group(site)
                for a in range(width):
                    sums_out[block * width + a] = vsum(s.score[a])
                if q:
                    write_curvature(s, k, curvature_out + block * q * q)
            restore_denormals(mode)
        return ess, sums, curvature

    def moments(self, centre, precision):
        """Return plain self-normalised moments under the caller's proposals (Algorithms 3 and 4).

        Parameters
        ----------
        centre : ndarray of shape (n_blocks, n_sites, k)
            Each cell's m.
        precision : ndarray of shape (n_blocks, n_sites, k, k)
            Each cell's inv(S).

        Returns
        -------
        ndarray of shape (n_blocks, 2 + 2 k + k (k + 1) / 2, n_sites)
            Along axis 1: log p(y); the ESS; E[lambda]; E[z]; Var[z]'s lower
            triangle, by rows.
        """
        cdef Py_ssize_t block, group, site, at, i, a, b, k = self.k
        cdef Group* g = &self.g
        cdef const double* m = doubles(centre, (self.n_blocks, self.n_sites, k))
        cdef const double* inverse = doubles(precision, (self.n_blocks, self.n_sites, k, k))
        result = np.empty((self.n_blocks, self.n_sums, self.n_sites))
        cdef double* out = doubles(result, result.shape)
        with nogil:
            for block in range(self.n_blocks):
                for group in range((self.n_sites + LANES - 1) // LANES):
                    site = group * LANES
                    self.load(block, site)
                    for i in range(LANES):
                        at = block * self.n_sites + min(site + i, self.n_sites - 1)
                        for a in range(k):
                            lane(g.m + a, i)[0] = m[at * k + a]
                            for b in range(a + 1):
                                lane(g.G + a * k + b, i)[0] = inverse[(at * k + a) * k + b]
                    for a in range(k * k):
                        g.D[a] = g.G[a] - g.omega[a]
                        narrow_to(self.s.c.D + a * LANES, g.D[a])
                    invert_cholesky(k, g.G)
                    self.integrate(k, block, site, False)
                    for a in range(k):
                        g.means[2 + a] = g.means[2 + a] + g.rate[a] * (g.means[2 + k + a] + 1.0)
                        g.means[2 + k + a] = g.means[2 + k + a] + g.m[a]
                    for a in range(self.n_sums):
                        self.store(out, block * self.n_sums + a, site, g.means[a])
        return result

    def particles(self, Py_ssize_t n):
        """Return n weighted particles for each cell of the first block; n is a multiple of TILE_SIZE.

        Returns
        -------
        z : ndarray of shape (n_sites, k, n)
        weights : ndarray of shape (n_sites, n)
            Each row sums to one.
        K : ndarray of shape (n_sites, k, k)
        """
        cdef Py_ssize_t site, i, tile, a, r, k = self.k
        cdef Sampler* s = &self.s
        z, weights = np.zeros((self.n_sites, k, n)), np.zeros((self.n_sites, n))
        K = np.empty((self.n_sites, k * k))
        cdef double* z_out = doubles(z, z.shape)
        cdef double* weights_out = doubles(weights, weights.shape)
        cdef double* K_out = doubles(K, K.shape)
        with nogil:
            for site in range(self.n_sites):
                i = site % LANES
                if i == 0:
                    self.load(0, site)
                    fit_proposal(&self.g, k)
                    self.prepare(k)
                self.select(i, n)
                for tile in range(n // TILE):
                    draw(s, k, i, self.tile(0, site, tile), tile)
                    weigh(s, k, i, tile, True)
                    for r in range(TILE):
                        weights_out[site * n + tile * TILE + r] = (<float*>s.w)[r]
                        for a in range(k):
                            z_out[(site * k + a) * n + tile * TILE + r] = (
                                lane(self.g.m + a, i)[0] + (<float*>s.delta)[a * TILE + r]
                            )
                for a in range(k * k):
                    K_out[site * k * k + a] = lane(self.g.K + a, i)[0]
        return z, weights / weights.sum(axis=1, keepdims=True), K.reshape(-1, k, k)

    cdef void score_group(self, Py_ssize_t block, Py_ssize_t site) noexcept nogil:
        self.load(block, site)
        if self.k == 5:
            score_five(<void*>self, block, site)
        else:
            self.score_sized(self.k, block, site)

    cdef inline void score_sized(self, Py_ssize_t k, Py_ssize_t block, Py_ssize_t site) noexcept nogil:
        fit_proposal(&self.g, k)
        self.integrate(k, block, site, True)
        self.write_scores(k)

    cdef void add_group(self, Py_ssize_t site) noexcept nogil:
        cdef Py_ssize_t i, row
        for i in range(self.n_sites - site, LANES):
            for row in range(self.n_results):
                lane(self.g.results + row, i)[0] = 0
        if self.k == 5:
            add_five(<void*>self)
        else:
            self.add_sized(self.k)

    cdef inline void add_sized(self, Py_ssize_t k) noexcept nogil:
        add_scores(&self.totals, k, self.g.results)
        if self.totals.mu_mu != NULL:
            add_curvature(&self.totals, k, self.g.results, self.g.K)

    cdef void load(self, Py_ssize_t block, Py_ssize_t site) noexcept nogil:
        """Read LANES sites into the group; lanes past the end repeat the last site."""
        cdef Py_ssize_t j, species, at
        cdef Group* g = &self.g
        cdef vec mu, zero = splat(0), missing = splat(-DBL_MAX)
        g.omega = self.omega + block * self.k * self.k
        for j in range(self.k):
            species = self.blocks[block * self.k + j]
            at = max(species, 0) * self.n_sites
            mu = self.read(self.mu + at, site) if species >= 0 else splat(-INFINITY)
            g.seen[j] = if_below(mu, missing, zero, splat(1))
            g.mu[j] = if_below(mu, missing, zero, mu)
            g.y[j] = if_below(mu, missing, zero, self.read(self.counts + at, site))
            g.saturated[j] = if_below(mu, missing, zero, self.read(self.saturated + at, site))
        if site == 0:
            # The score jumps a little when the Gaussian fit takes one more step. That must stay
            # below the Monte Carlo error, so the tolerance shrinks with more particles.
            g.tolerance = 2.0 / self.n_particles[block * self.n_sites]
            for j in range(self.k):
                g.scratch[j] = zero
            factor(self.k, g.omega, g.scratch, g.G_wide)
            for j in range(self.k * self.k):
                narrow_to(self.s.c.G_wide + j * LANES, g.G_wide[j])

    cdef inline vec read(self, const double* row, Py_ssize_t site) noexcept nogil:
        cdef Py_ssize_t i
        cdef vec value = splat(0)
        if site + LANES <= self.n_sites:
            return (<const vec*>(row + site))[0]
        for i in range(LANES):
            lane(&value, i)[0] = row[min(site + i, self.n_sites - 1)]
        return value

    cdef inline void store(self, double* out, Py_ssize_t number, Py_ssize_t site, vec value) noexcept nogil:
        cdef Py_ssize_t i
        cdef double* row = out + number * self.n_sites
        if site + LANES <= self.n_sites:
            (<vec*>(row + site))[0] = value
        else:
            for i in range(self.n_sites - site):
                row[site + i] = lane(&value, i)[0]

    cdef inline const fvec* tile(self, Py_ssize_t block, Py_ssize_t site, Py_ssize_t t) noexcept nogil:
        t = (self.first_tile[block * self.n_sites + site] ^ t) & (self.n_tiles - 1)
        return <const fvec*>(self.points + t * self.k * TILE)

    cdef inline void prepare(self, Py_ssize_t k) noexcept nogil:
        """Find the parts of the log-weights that do not depend on the particle."""
        cdef Py_ssize_t a, b
        cdef Group* g = &self.g
        cdef Coefficients* c = &self.s.c
        cdef vec omega_m, log_rate, gap, joint = splat(0), spread = splat(0), ratio = splat(1)
        for a in range(k):
            omega_m = splat(0)
            for b in range(k):
                omega_m = omega_m + g.omega[a * k + b] * g.m[b]
            g.pull[a] = g.y[a] - omega_m
            log_rate = g.mu[a] + g.m[a]
            g.rate[a] = vexp(vmax(log_rate, splat(-200))) * g.seen[a]
            # The deviance of rate from y, in a form where the error of exp cancels.
            gap = vlog(vmax(g.rate[a], splat(1e-100)) / vmax(g.y[a], splat(1)))
            gap = gap + vmin(log_rate + 200.0, splat(0))
            joint = joint + g.saturated[a] + (g.y[a] * gap + (g.y[a] - g.rate[a]))
            joint = joint - 0.5 * omega_m * g.m[a]
            ratio = ratio * (g.G_wide[a * k + a] / g.G[a * k + a])
            if a % 8 == 7 or a == k - 1:  # a longer product could overflow
                spread, ratio = spread + vlog(ratio), splat(1)

            narrow_to(c.slope + a * LANES, g.pull[a] - g.rate[a])
            narrow_to(c.lean + a * LANES, g.W[a] - g.rate[a])
            narrow_to(c.rate + a * LANES, vmax(g.rate[a], exp(LEAST_LOG_RATE) * g.seen[a]))
            narrow_to(c.shift + a * LANES, vmin(log_rate - LEAST_LOG_RATE, splat(0)))
            narrow_to(c.D + (a * k + a) * LANES, 0.5 * g.D[a * k + a])
            for b in range(a + 1):
                narrow_to(c.G + (a * k + b) * LANES, g.G[a * k + b])
        g.scales[0], g.scales[1] = joint - spread, spread

    cdef inline void select(self, Py_ssize_t i, Py_ssize_t n) noexcept nogil:
        """Make the sampler ready to draw n particles for lane i of the group."""
        cdef Sampler* s = &self.s
        if n != s.n:
            s.n, s.n_narrow = n, <Py_ssize_t>(self.alpha * n + 0.5)
            s.log_narrow = log(<double>s.n_narrow / n)
            s.log_share = log(<double>(n - s.n_narrow) / n)
        s.log_wide = s.log_share - lane(self.g.scales + 1, i)[0]

    cdef inline void integrate(
        self, Py_ssize_t k, Py_ssize_t block, Py_ssize_t site, bint control
    ) noexcept nogil:
        """Sample each cell of the group, and leave the weighted moments in ``means``."""
        cdef Py_ssize_t i, tile, a, b, n_sums = 2 + 2 * k + k * (k + 1) // 2
        cdef Sampler* s = &self.s
        cdef vec* means = self.g.means
        cdef vec* rho = means + 2 + k
        cdef const float* ahead
        cdef vec total, scale, n = splat(1)
        self.prepare(k)
        for i in range(min(<Py_ssize_t>LANES, self.n_sites - site)):
            self.select(i, self.n_particles[block * self.n_sites + site + i])
            lane(&n, i)[0] = s.n
            for a in range(n_sums):
                s.sums[a * LANES + i] = fsplat(0)
            for tile in range((s.n + TILE - 1) // TILE):
                draw(s, k, i, self.tile(block, site + i, tile), tile)
                if (tile + 1) * TILE < s.n:
                    ahead = <const float*>self.tile(block, site + i, tile + 1)
                else:
                    ahead = <const float*>self.tile(block, min(site + i + 1, self.n_sites - 1), 0)
                for a in range(k * TILE // 16):  # the pool is larger than the fastest cache
                    prefetch(ahead + 16 * a)
                weigh(s, k, i, tile, control)
                accumulate(s, k, i, control)
        for a in range(n_sums):
            means[a] = sum_each(s.sums + a * LANES)

        total = means[0]
        scale = splat(1) / total
        means[0] = self.g.scales[0] + vlog(total / n)
        means[1] = total * total / (means[1] * n)
        for a in range(2, n_sums):
            means[a] = means[a] * scale
        for a in range(k):
            for b in range(a + 1):
                rho[k + packed(a, b)] = rho[k + packed(a, b)] - rho[a] * rho[b]

    cdef inline void write_scores(self, Py_ssize_t k) noexcept nogil:
        cdef Py_ssize_t a, b, c, row = 2 + k, n_pairs = k * (k + 1) // 2
        cdef Group* g = &self.g
        cdef vec* delta = g.means + 2
        cdef vec* rho = delta + k
        cdef vec* V = rho + k
        cdef vec* out = g.results
        cdef vec* t = out + 2
        cdef vec* KV = g.scratch
        cdef vec total, A

        out[0], out[1] = g.means[0], g.means[1]
        for a in range(k):
            V[packed(a, a)] = V[packed(a, a)] - (g.rate[a] - g.W[a] + (g.W[a] * delta[a] - rho[a]))
            rho[a] = rho[a] + (g.pull[a] - g.rate[a])
        for a in range(k):
            total = splat(0)
            for b in range(k):
                total = total + g.omega[a * k + b] * g.m[b] + g.K[a * k + b] * rho[b]
            t[a] = total * g.seen[a]
        for a in range(k):
            for b in range(k):
                total = splat(0)
                for c in range(k):
                    total = total + g.K[a * k + c] * V[packed(b, c)]
                KV[b] = total
            for b in range(k):  # with a fixed length, the compiler unrolls it
                if b >= a:
                    A = g.K[a * k + b] * g.W[b]
                    total = t[a] * t[b] - A
                    for c in range(k):
                        total = total + KV[c] * g.K[b * k + c]
                    out[row], out[row + n_pairs] = total * (0.5 if a == b else 1.0), A
                    row += 1


# At the default block size, every loop is unrolled.

cdef void score_five "pln_score_five"(void* cells, Py_ssize_t block, Py_ssize_t site) noexcept nogil:
    (<Cells>cells).score_sized(5, block, site)


cdef void add_five "pln_add_five"(void* cells) noexcept nogil:
    (<Cells>cells).add_sized(5)
