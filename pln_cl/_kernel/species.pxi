# Maximise and profile one species' likelihood, by Newton's method on its exact derivatives.
#
# The parameters are d coefficients and the variance v. The likelihood is concave in the
# coefficients, so they are eliminated, and the variance's step uses the Schur complement. That step
# is taken in sqrt(v + c), with c about the Poisson noise of a log-count: a rare species' best
# coefficients are nearly linear in that root, and v = 0 is an ordinary bound.

cdef enum:
    MAX_BACKTRACKS = 30
    MAX_PROFILE_STEPS = 100

cdef double MOST_VARIANCE = 1e4  # even one count of 1e9 among 10,000 zeros needs less
cdef double SURE_STEP = 1e-3  # in squared standard errors; a shorter step may lose this to rounding
cdef double PROFILE_TOLERANCE = 0.1  # in standard errors; the next step is then known to its square
cdef double BOUND_TOLERANCE = 0.01
# The climber for random terms, in _estimation/mixed/newton.py, takes them from here.
CLIMBING = MOST_VARIANCE, SURE_STEP, PROFILE_TOLERANCE, BOUND_TOLERANCE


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
    """

    cdef object arrays
    cdef int cell
    cdef const double* counts
    cdef const double* offset
    cdef const double* design
    cdef Py_ssize_t m, n, d, size, n_free, n_vecs, n_steps
    # The species at hand: its cells in runs of LANES, and sums over them.
    cdef vec* y
    cdef vec* o
    cdef vec* seen
    cdef vec* x
    cdef vec* sums
    cdef double loglike, decrement, c
    cdef double schur  # the variance's information once the coefficients follow it
    # These have d + 1 entries, or rows. The first two hold v; the others are for sqrt(v + c).
    cdef double* params
    cdef double* before
    cdef double* score
    cdef double* step
    cdef double* tangent
    cdef double* ridge  # how the coefficients follow the variance
    cdef double* information
    cdef double* factor
    cdef double* kept  # a log-likelihood, its score and its information

    def __init__(self, counts, offset, design, int cell=WHOLE_COUNT):
        cdef Py_ssize_t m, n, d, size, n_vecs
        (m, n), d = counts.shape, design.shape[1]
        self.m, self.n, self.d, self.cell = m, n, d, cell
        self.counts, self.offset = doubles(counts, (m, n)), doubles(offset, (m, n))
        self.design = doubles(design, (n, d))
        self.size = size = d + 1
        n_vecs = (n + LANES - 1) // LANES
        vectors = np.zeros(LANES * (n_vecs * (3 + d) + size * (size + 1)))
        numbers = np.zeros(1 + size * (7 + 3 * size))
        self.arrays = counts, offset, design, vectors, numbers
        self.y = <vec*>doubles(vectors, vectors.shape)
        self.o, self.seen, self.x = self.y + n_vecs, self.y + 2 * n_vecs, self.y + 3 * n_vecs
        self.sums = self.x + d * n_vecs
        self.params = doubles(numbers, numbers.shape)
        self.before, self.score = self.params + size, self.params + 2 * size
        self.step, self.tangent = self.params + 3 * size, self.params + 4 * size
        self.ridge, self.information = self.params + 5 * size, self.params + 6 * size
        self.factor = self.information + size * size
        self.kept = self.factor + size * size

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
        cdef Py_ssize_t i, a, at = 0
        cdef double noise = 0
        memset(self.y, 0, (self.sums - self.y) * sizeof(vec))
        for i in range(self.n):
            if self.offset[j * self.n + i] == -INFINITY:
                continue
            lane(self.y, at)[0] = self.counts[j * self.n + i]
            lane(self.o, at)[0], lane(self.seen, at)[0] = self.offset[j * self.n + i], 1
            for a in range(self.d):
                lane(self.x + at // LANES * self.d + a, at % LANES)[0] = self.design[i * self.d + a]
            noise += 1 / (self.counts[j * self.n + i] + 0.5)
            at += 1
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
        cdef Py_ssize_t run, a, b, d = self.d, size = self.size
        cdef Latent latent = latent_of(splat(self.params[d]))
        cdef Count count
        cdef vec mu, seen, weighted, loglike = splat(0)
        cdef vec* score = self.sums + size * size
        cdef const vec* x
        memset(self.sums, 0, size * (size + 1) * sizeof(vec))
        for run in range(self.n_vecs):
            x, mu, seen = self.x + run * d, self.o[run], self.seen[run]
            for a in range(d):
                mu = mu + self.params[a] * x[a]
            count = integrate_cell(self.cell, self.y[run], mu, &latent)
            loglike = loglike + count.loglike * seen
            score[d] = score[d] + count.v * seen
            self.sums[d * size + d] = self.sums[d * size + d] + count.v_v * seen
            for a in range(d):
                score[a] = score[a] + count.mu * x[a]
                self.sums[d * size + a] = self.sums[d * size + a] + count.mu_v * x[a]
                weighted = count.mu_mu * x[a]
                for b in range(a + 1):
                    self.sums[a * size + b] = self.sums[a * size + b] + weighted * x[b]
        self.loglike = vsum(loglike)
        for a in range(size):
            self.score[a] = vsum(score[a])
            for b in range(a + 1):
                self.information[a * size + b] = vsum(self.sums[a * size + b])
                self.information[b * size + a] = self.information[a * size + b]

    cdef void factorise(self) noexcept nogil:
        """Eliminate the free coefficients. Unidentified directions have no score, so stay put."""
        cdef Py_ssize_t a, b, k, size = self.size
        cdef double* L = self.factor
        cdef double total, least = 1e-12
        for a in range(self.n_free):
            least += 1e-12 * self.information[a * size + a]
        for a in range(self.n_free):
            for b in range(a + 1):
                total = self.information[a * size + b]
                for k in range(b):
                    total -= L[a * size + k] * L[b * size + k]
                L[a * size + b] = total / L[b * size + b] if b < a else sqrt(max(total, 0) + least)
        self.schur = self.eliminate(self.information + self.d * size, self.ridge)

    cdef double eliminate(self, const double* right, double* out) noexcept nogil:
        """Solve for the free coefficients, and return what remains of the variance's equation."""
        cdef Py_ssize_t a, k, size = self.size
        cdef double* L = self.factor
        cdef double rest = right[self.d]
        for a in range(self.n_free):
            out[a] = right[a]
            for k in range(a):
                out[a] -= L[a * size + k] * out[k]
            out[a] /= L[a * size + a]
        for a in range(self.n_free - 1, -1, -1):
            for k in range(a + 1, self.n_free):
                out[a] -= L[k * size + a] * out[k]
            out[a] /= L[a * size + a]
            rest -= out[a] * self.information[self.d * size + a]
        return rest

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

    cdef double dot(self, const double* one, const double* other) noexcept nogil:
        """Return the product over the free parameters."""
        cdef Py_ssize_t a
        cdef double total = 0
        for a in range(self.size):
            if not self.n_free <= a < self.d:
                total += one[a] * other[a]
        return total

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
            self.decrement = fabs(self.dot(self.score, self.step))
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
        """Follow the profile to one side, by Newton's method on the root of the likelihood ratio."""
        cdef Py_ssize_t a, _, last = self.d - 1
        cdef const double* cross = self.information + last * self.size
        cdef double goal = sqrt(2 * (top - floor)), inside = -INFINITY, outside = INFINITY
        cdef double at, root, slope, bend, change, reach
        for _ in range(MAX_PROFILE_STEPS):
            if not self.climb(PROFILE_TOLERANCE, MAX_PROFILE_STEPS):
                return NAN
            at, root = side * self.params[last], sqrt(2 * max(top - self.loglike, 0))
            if root < goal:
                inside = at
            else:
                outside = at

            # How the other parameters follow the coefficient, and the profile's derivatives.
            self.solve(cross, self.tangent, False)
            slope = self.dot(cross, self.step) - self.score[last]
            bend = cross[last] - self.dot(cross, self.tangent)
            if root > 0.1 * goal and side * slope > 0:
                change = (goal - root) * root / (side * slope)
            else:
                change = (goal - root) / sqrt(max(bend, 1e-12))
            if fabs(goal - root) < BOUND_TOLERANCE and self.decrement < BOUND_TOLERANCE**2 * 10:
                return side * (at + change)
            reach = 2 + sqrt(self.params[self.d]) + fabs(at) / 2
            change = min(max(change, -reach), reach)
            if not inside <= at + change <= outside and fabs(goal - root) >= BOUND_TOLERANCE:
                change = (inside + outside) / 2 - at

            self.params[last] += side * change
            for a in range(self.size):
                self.tangent[a] = -side * change * cross[a]
            self.solve(self.tangent, self.step, True)
            self.move(self.params, self.step, 1)
            self.evaluate()
        return NAN
