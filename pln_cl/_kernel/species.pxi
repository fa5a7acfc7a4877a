# Maximise and profile one species' likelihood, by Newton's method on its exact derivatives.
#
# The parameters are d coefficients and the variance v. The likelihood is concave in the
# coefficients, so they are eliminated, and the variance's step uses the Schur complement. That step
# is taken in sqrt(v + c), with c about the Poisson noise of a log-count: a rare species' best
# coefficients are nearly linear in that root, and v = 0 is an ordinary bound.

cdef enum:
    MAX_BACKTRACKS = 30


@cython.final
cdef class Species:
    """Some species' own likelihoods. One thread uses an instance at a time.

    Parameters
    ----------
    counts, offset : ndarray of shape (m, n)
        An offset of minus infinity leaves its cell out.
    design : ndarray of shape (n, d)
        With columns of about unit size.
    cell : int
        Which likelihood; see parts.pxi.
    rows : ndarray of shape (n,), optional
        A code from 0, which sites share only if their rows of the design are equal.
    """

    cdef object arrays
    cdef int cell
    cdef const double* counts
    cdef const double* offset
    cdef const Py_ssize_t* rows
    cdef Py_ssize_t m, n, d, size, n_free, n_cells, n_vecs, n_runs, n_steps
    # The species at hand: its cells in n_vecs runs of LANES, and the row of each.
    cdef vec* y
    cdef vec* o
    cdef vec* seen
    cdef vec* mu
    cdef Py_ssize_t* row_of
    # The distinct rows, in n_runs runs: the design by columns, and three sums over a row's cells.
    cdef vec* x
    cdef vec* sums
    cdef double loglike, decrement, c
    cdef Cholesky factor  # of the free coefficients' information
    cdef double schur  # the variance's information once the coefficients follow it
    # These have d + 1 entries, or rows. The first two hold v; the others are for sqrt(v + c).
    cdef double* params
    cdef double* before
    cdef double* score
    cdef double* step
    cdef double* tangent
    cdef double* ridge  # how the coefficients follow the variance
    cdef double* information
    cdef double* kept  # a log-likelihood, its score and its information

    def __init__(self, counts, offset, design, int cell=WHOLE_COUNT, rows=None):
        cdef Py_ssize_t m, n, d, size, n_vecs, i, a
        (m, n), d = counts.shape, design.shape[1]
        self.m, self.n, self.d, self.cell = m, n, d, cell
        self.counts, self.offset = doubles(counts, (m, n)), doubles(offset, (m, n))
        rows = np.arange(n, dtype=np.intp) if rows is None else rows
        cdef const double* columns = doubles(design, (n, d))
        self.rows = indices(rows, (n,))
        self.size = size = d + 1
        n_vecs = (n + LANES - 1) // LANES
        self.n_runs = (int(rows.max(initial=0)) + <Py_ssize_t>LANES) // LANES
        space, row_of = vectors(4 * n_vecs + (d + 4) * self.n_runs + cholesky_space(d)), np.zeros(n + LANES, np.intp)
        numbers = np.zeros(1 + size * (7 + 2 * size))
        self.arrays = counts, offset, rows, space, row_of, numbers
        self.y, self.row_of = aligned(space), indices(row_of, row_of.shape)
        self.o, self.seen, self.mu = self.y + n_vecs, self.y + 2 * n_vecs, self.y + 3 * n_vecs
        self.x = self.y + 4 * n_vecs
        self.sums = self.x + d * self.n_runs
        self.params = doubles(numbers, numbers.shape)
        self.before, self.score = self.params + size, self.params + 2 * size
        self.step, self.tangent = self.params + 3 * size, self.params + 4 * size
        self.ridge, self.information = self.params + 5 * size, self.params + 6 * size
        self.kept, self.factor.rows = self.information + size * size, self.sums + 4 * self.n_runs
        memset(self.x, 0, d * self.n_runs * sizeof(vec))
        for i in range(n):
            for a in range(d):
                lane(self.x + a * self.n_runs, self.rows[i])[0] = columns[i * d + a]

    def maximise(self, start, double tol, Py_ssize_t maxiter):
        """Climb from (m, d + 1) parameters until the next step is under ``tol`` standard errors.

        Returns
        -------
        ndarray of shape (m, d + 4)
            The parameters; the log-likelihood, less the saturated one; the last step's length; and
            the number of steps.
        """
        cdef Py_ssize_t j, size = self.size
        cdef const double* first = doubles(start, (self.m, size))
        result = np.empty((self.m, size + 3))
        cdef double* out = doubles(result, result.shape)
        self.n_free = self.d
        with nogil:
            for j in range(self.m):
                self.load(j)
                memcpy(self.params, first + j * size, size * sizeof(double))
                self.evaluate()
                self.climb(tol, maxiter)
                memcpy(out, self.params, size * sizeof(double))
                out[size], out[size + 1] = self.loglike, sqrt(self.decrement)
                out[size + 2] = self.n_steps
                out += size + 3
        return result

    def profile(self, start, floor, top):
        """Find where the last coefficient's profile likelihood falls from ``top`` to ``floor``.

        Parameters
        ----------
        start : ndarray of shape (m, d + 1)
            The maximum; or, if that is at infinity, any point of the profile.
        floor : ndarray of shape (m, 2)
            For the lower and the upper bound; NaN to skip one.
        top : ndarray of shape (m,)

        Returns
        -------
        ndarray of shape (m, 2)
            NaN where a bound was skipped or not found.
        """
        cdef Py_ssize_t j, side, size = self.size
        cdef const double* first = doubles(start, (self.m, size))
        cdef const double* low = doubles(floor, (self.m, 2))
        cdef const double* high = doubles(top, (self.m,))
        result = np.full((self.m, 2), np.nan)
        cdef double* out = doubles(result, result.shape)
        cdef bint is_known
        self.n_free = self.d - 1
        with nogil:
            for j in range(self.m):
                self.load(j)
                is_known = False
                for side in range(2):
                    if low[2 * j + side] < high[j]:
                        memcpy(self.params, first + j * size, size * sizeof(double))
                        self.evaluate_once(is_known)
                        is_known = True
                        out[2 * j + side] = self.walk(2 * side - 1, low[2 * j + side], high[j])
        return result

    cdef void load(self, Py_ssize_t j) noexcept nogil:
        """Pack the cells that species j has."""
        cdef Py_ssize_t i, at = 0
        cdef double noise = 0
        memset(self.y, 0, (self.x - self.y) * sizeof(vec))
        for i in range(self.n):
            if self.offset[j * self.n + i] == -INFINITY:
                continue
            lane(self.y, at)[0] = self.counts[j * self.n + i]
            lane(self.o, at)[0], lane(self.seen, at)[0] = self.offset[j * self.n + i], 1
            self.row_of[at] = self.rows[i]
            noise += 1 / (self.counts[j * self.n + i] + 0.5)
            at += 1
        self.n_cells = at
        self.n_vecs, self.c = (at + LANES - 1) // LANES, noise / at if at else 1

    cdef inline double root(self, const double* params) noexcept nogil:
        return sqrt(params[self.d] + self.c)

    cdef void evaluate(self) noexcept nogil:
        """Set the log-likelihood, and its score and information in the variance's root."""
        cdef Py_ssize_t b, d = self.d, size = self.size
        cdef double slope = 2 * self.root(self.params)
        cdef double* H = self.information
        self.evaluate_sites()
        for b in range(size):
            H[d * size + b] *= slope
            H[b * size + d] *= slope
        H[d * size + d] -= 2 * self.score[d]
        self.score[d] *= slope

    cdef void evaluate_once(self, bint is_known) noexcept nogil:
        """Evaluate and keep the result, or bring it back: both sides of a profile start alike."""
        cdef Py_ssize_t size = self.size
        if is_known:
            self.loglike = self.kept[0]
            memcpy(self.score, self.kept + 1, size * sizeof(double))
            memcpy(self.information, self.kept + 1 + size, size * size * sizeof(double))
        else:
            self.evaluate()
            self.kept[0] = self.loglike
            memcpy(self.kept + 1, self.score, size * sizeof(double))
            memcpy(self.kept + 1 + size, self.information, size * size * sizeof(double))

    cdef void evaluate_sites(self) noexcept nogil:
        cdef Py_ssize_t run, a, b, d = self.d, size = self.size, n_runs = self.n_runs
        cdef vec* scores = self.sums
        cdef vec* weights = scores + n_runs
        cdef vec* crosses = weights + n_runs
        cdef vec* scratch = crosses + n_runs
        cdef const vec* x
        cdef double* H = self.information
        memset(self.sums, 0, 4 * n_runs * sizeof(vec))
        for a in range(d):
            for run in range(n_runs):
                scratch[run] = scratch[run] + self.params[a] * self.x[a * n_runs + run]
        for a in range(self.n_cells):
            lane(self.mu, a)[0] = lane(self.o, a)[0] + lane(scratch, self.row_of[a])[0]
        self.sum_cells(scores, weights, crosses)
        for a in range(d):
            x = self.x + a * n_runs
            self.score[a] = vsum(inner(scores, x, 0, n_runs))
            H[d * size + a] = H[a * size + d] = vsum(inner(crosses, x, 0, n_runs))
            for run in range(n_runs):
                scratch[run] = weights[run] * x[run]
            for b in range(a + 1):
                H[a * size + b] = H[b * size + a] = vsum(inner(scratch, self.x + b * n_runs, 0, n_runs))

    cdef void sum_cells(self, vec* scores, vec* weights, vec* crosses) noexcept nogil:
        """Add the cells' derivatives in mu to their rows, and set all that concerns v alone."""
        cdef Py_ssize_t run, i, row
        cdef Latent[BATCH] latent
        cdef Count[BATCH] counts
        cdef const Count* count
        cdef vec loglike = splat(0), score = loglike, bend = loglike
        for i in range(BATCH):
            latent[i] = latent[0] if i else latent_of(splat(self.params[self.d]))
        for run in range(self.n_vecs):
            if run % BATCH == 0:
                i = min(<Py_ssize_t>BATCH, self.n_vecs - run)
                integrate_cells(self.cell, i, self.y + run, self.mu + run, latent, counts)
            count = counts + run % BATCH
            loglike = loglike + count.loglike * self.seen[run]
            score, bend = score + count.v * self.seen[run], bend + count.v_v * self.seen[run]
            for i in range(min(<Py_ssize_t>LANES, self.n_cells - run * LANES)):
                row = self.row_of[run * LANES + i]
                lane(scores, row)[0] += lane(&count.mu, i)[0]
                lane(weights, row)[0] += lane(&count.mu_mu, i)[0]
                lane(crosses, row)[0] += lane(&count.mu_v, i)[0]
        self.loglike, self.score[self.d] = vsum(loglike), vsum(score)
        self.information[self.size * self.size - 1] = vsum(bend)

    cdef void factorise(self) noexcept nogil:
        """Eliminate the free coefficients."""
        self.factor.size = self.n_free
        decompose(&self.factor, self.information, self.size)
        self.schur = self.eliminate(self.information + self.d * self.size, self.ridge)

    cdef double eliminate(self, const double* right, double* out) noexcept nogil:
        """Solve for the free coefficients, and return what remains of the variance's equation."""
        divide(&self.factor, right, out)
        return right[self.d] - dot(out, self.information + self.d * self.size, self.n_free)

    cdef double solve(self, const double* right, double* step, bint bounded) noexcept nogil:
        """Set the Newton step for the score ``right``, and return the gain that it promises.

        If ``bounded``, the variance stays in range, and its root at most halves or doubles. If not,
        it moves freely, unless it is zero or the likelihood is not concave in it.
        """
        cdef Py_ssize_t a
        cdef double root = self.root(self.params), bend = max(self.schur, 1e-12)
        cdef double rest = self.eliminate(right, step), low = 0, high = 0, gain = 0
        if bounded:
            low = max(-root / 2, sqrt(self.c) - root)
            high = min(root, sqrt(MOST_VARIANCE + self.c) - root)
        elif self.params[self.d] > 0 and self.schur > 0:
            low, high = -1e6, 1e6
        step[self.d] = min(max(rest / bend, low), high)
        for a in range(self.n_free):
            gain += right[a] * step[a] / 2
            step[a] -= self.ridge[a] * step[self.d]
        return gain + step[self.d] * (rest - bend * step[self.d] / 2)

    cdef double over_free(self, const double* one, const double* other) noexcept nogil:
        """Return the product over the free parameters."""
        return dot(one, other, self.n_free) + one[self.d] * other[self.d]

    cdef void move(self, const double* origin, const double* step, double length) noexcept nogil:
        cdef Py_ssize_t a, d = self.d
        cdef double root = self.root(origin), change = length * step[d]
        for a in range(self.n_free):
            self.params[a] = origin[a] + length * step[a]
        self.params[d] = origin[d] + change * (2 * root + change)
        if self.params[d] < 1e-12 * self.c:
            self.params[d] = 0

    cdef bint climb(self, double tol, Py_ssize_t maxiter) noexcept nogil:
        """Maximise over the free parameters, from an evaluated point. The last step is not."""
        cdef Py_ssize_t _
        cdef double gain, old, length
        self.n_steps = 0
        while True:
            self.factorise()
            gain, old, length = self.solve(self.score, self.step, True), self.loglike, 1
            self.decrement = fabs(self.over_free(self.score, self.step))
            if self.decrement < tol * tol:
                self.move(self.params, self.step, 1)
                self.loglike += gain
                return True
            if self.n_steps == maxiter:
                return False
            self.n_steps += 1
            memcpy(self.before, self.params, self.size * sizeof(double))
            for _ in range(MAX_BACKTRACKS):
                self.move(self.before, self.step, length)
                self.evaluate()
                # Relative to the saturated likelihood, a value above 1 can only be an overflow.
                if 1 > self.loglike > old - (SURE_STEP if self.decrement < SURE_STEP else 0):
                    break
                length /= 3
            else:
                self.move(self.before, self.step, 0)
                self.loglike = old
                return False

    cdef double walk(self, double side, double floor, double top) noexcept nogil:
        """Follow the profile to one side, and return the bound."""
        cdef Py_ssize_t a, _, last = self.d - 1
        cdef const double* cross = self.information + last * self.size
        cdef Walk walk = walk_to(side, floor, top)
        cdef double at, root, slope, bend, change
        for _ in range(MAX_PROFILE_STEPS):
            if not self.climb(PROFILE_TOLERANCE, MAX_PROFILE_STEPS):
                return NAN
            at, root = side * self.params[last], ratio_root(&walk, self.loglike)
            bracket(&walk, at, root)

            # How the other parameters follow the coefficient, and the profile's derivatives.
            self.solve(cross, self.tangent, False)
            slope = self.over_free(cross, self.step) - self.score[last]
            bend = cross[last] - self.over_free(cross, self.tangent)
            change = next_move(&walk, at, root, slope, bend, sqrt(self.params[self.d]))
            if walk.is_near:
                return side * (at + change)

            self.params[last] += side * change
            for a in range(self.size):
                self.tangent[a] = -side * change * cross[a]
            self.solve(self.tangent, self.step, True)
            self.move(self.params, self.step, 1)
            self.evaluate()
        return NAN
