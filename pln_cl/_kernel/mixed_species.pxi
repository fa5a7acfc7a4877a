# Maximise and profile some species' likelihoods with random terms.
#
# Each covariance is written as the square of a symmetric root, whose entries are free. A variance of
# zero or a correlation of one is then an ordinary maximum, and a rare species' ridge (its best
# coefficients, as the variances change) is nearly straight. The likelihood is concave in the
# coefficients, so they are eliminated, and the roots' step uses the Schur complement.
#
# Each lane has a task: a maximum, or one bound. All lanes are evaluated together. Then each decides
# alone where to look next, and one that has finished takes the next task.

cdef enum:
    PATIENCE = 15  # a climb ends if so many trials together gain less than STALLED
    MAX_MIXED_STEPS = 60  # of a walk, and of each climb on it

cdef double STALLED = 2e-3
cdef double FLAT_VARIANCE = 500  # a bound is infinite if the profile is still too high at such a variance
cdef double ESCAPE = 0.1  # the least move of a root from a saddle, or half a standard error if that is less
cdef double FAR = 25  # in squared standard errors; while the coefficients are further off, only they move
cdef double ROUGH = 0.1  # the tolerance on the stand-ins' squared misses, far from the maximum
cdef double ON_PROFILE = 1e-4  # the same along a profile
cdef double ON_THE_WAY = 0.6  # in standard errors: how near to the profile a walk's quick steps stay


cdef struct Point:
    double* x  # the coefficients, and then the roots
    double* score
    double* information
    double* expected  # the linear model's information, in the directions
    double* stand_ins
    double loglike, miss, most_variance


cdef struct Task:
    Py_ssize_t number, species  # a lane without a task has the number -1
    Point now, trial
    double settled  # the tolerance on the trial's stand-ins
    # The climb: Newton's step from ``now``, its squared length, and the share of it that is tried.
    double* step
    double decrement, length
    double tol, earlier  # the log-likelihood at the last test of patience
    Py_ssize_t n_trials, n_steps
    bint is_corrected  # whether the trial was moved back to the ridge
    Walk walk
    Py_ssize_t n_moves


@cython.final
cdef class MixedClimber:
    """Some species' own likelihoods, with k roots. One thread uses an instance at a time.

    Parameters
    ----------
    mixed : Mixed
    counts, offset : ndarray of shape (m, n)
    design : ndarray of shape (n, d)
    directions : ndarray of shape (k, 1 + r * r)
        As in `Mixed.derivatives`.
    along, entries : ndarray of shape (k, k, k) and (1 + r * r, k, k)
        Quadratic forms in the roots: the covariance's coordinates in the directions, and its entries.
    check : callable
        Called a few times a second. It may raise, to stop the work.
    """

    cdef object arrays, check
    cdef Mixed mixed
    cdef Py_ssize_t m, n, d, k, size, maxiter, n_quick
    cdef const double* counts
    cdef const double* offset
    cdef const double* design
    cdef const double* along
    cdef const double* entries
    cdef vec* found  # the score and both informations; then the directions, and work space
    cdef Task[LANES] tasks
    # What `factorise` leaves: the free coefficients' factor, how they follow each root, and the
    # roots' information once they do, as its eigenvalues and their axes.
    cdef Cholesky factor
    cdef double* ridges
    cdef double* bends
    cdef double* axes
    cdef double* scratch  # three rows of parameters, and a (k, k) matrix
    # The call at hand.
    cdef const double* start
    cdef const double* stand_ins
    cdef const double* floor  # NULL for maxima
    cdef const double* top
    cdef double* out
    cdef double tol

    def __init__(self, Mixed mixed, counts, offset, design, directions, along, entries, check):
        cdef Py_ssize_t a, m = len(counts), n = mixed.n, d = design.shape[1], k = len(along)
        cdef Py_ssize_t size = d + k, width = mixed.width, length = size + size * size + k * k
        self.mixed, self.check, self.m, self.n, self.d, self.k, self.size = mixed, check, m, n, d, k, size
        self.counts, self.offset = doubles(counts, (m, n)), doubles(offset, (m, n))
        self.design, self.along = doubles(design, (n, d)), doubles(along, (k, k, k))
        self.entries = doubles(entries, (width, k, k))
        cdef const double* given = doubles(directions, (k, width))
        cdef Py_ssize_t per_point = size + length + 2 * n
        space = vectors(length + mixed.work_space(d, k) + cholesky_space(d))
        numbers = np.zeros(LANES * (2 * per_point + size) + d * k + 3 * (k * k + size))
        self.arrays, self.found = (counts, offset, design, along, entries, space, numbers), aligned(space)
        for a in range(k * width):
            self.found[length + a] = splat(given[a])
        cdef double* free = doubles(numbers, numbers.shape)
        for a in range(LANES):
            self.tasks[a].now, self.tasks[a].trial = self.point_at(free), self.point_at(free + per_point)
            self.tasks[a].step, free = free + 2 * per_point, free + 2 * per_point + size
        self.factor.rows, self.ridges = self.found + length + mixed.work_space(d, k), free
        self.bends = self.ridges + k * d
        self.axes, self.scratch = self.bends + k * k, self.bends + 2 * k * k

    def maximise(self, start, stand_ins, double tol, Py_ssize_t maxiter):
        """Climb from (m, d + k) points until the next step is under ``tol`` standard errors.

        Returns
        -------
        ndarray of shape (m, d + k + 3 + k * k)
            As `Species.maximise`, and then the expected information in the directions.
        """
        result = np.empty((self.m, self.size + 3 + self.k * self.k))
        self.floor, self.tol, self.maxiter, self.factor.size = NULL, tol, maxiter, self.d
        return self.completed(result, self.m, start, stand_ins)

    def profile(self, start, stand_ins, floor, top, Py_ssize_t n_quick):
        """Find bounds as `Species.profile` does. The first ``n_quick`` steps keep only near the profile."""
        self.floor, self.top = doubles(floor, (self.m, 2)), doubles(top, (self.m,))
        self.n_quick, self.maxiter, self.factor.size = n_quick, MAX_MIXED_STEPS, self.d - 1
        return self.completed(np.full((self.m, 2), np.nan), 2 * self.m, start, stand_ins)

    cdef Point point_at(self, double* x) noexcept:
        cdef double* information = x + 2 * self.size
        cdef double* expected = information + self.size * self.size
        return Point(x, x + self.size, information, expected, expected + self.k * self.k, 0, 0, 0)

    # The tasks

    cdef completed(self, result, Py_ssize_t n_tasks, start, stand_ins):
        cdef Py_ssize_t j, n_busy, number = 0
        cdef Task* busy[LANES]
        cdef clock_t checked = clock()
        self.start = doubles(start, (self.m, self.size))
        self.stand_ins = doubles(stand_ins, (self.m, 2, self.n))
        self.out = doubles(result, result.shape)
        for j in range(LANES):
            self.tasks[j].number = -1
        with nogil:
            while True:
                n_busy = 0
                for j in range(LANES):
                    while self.tasks[j].number < 0 and number < n_tasks:
                        self.begin(self.tasks + j, number)
                        number += 1
                    if self.tasks[j].number >= 0:
                        busy[n_busy] = self.tasks + j
                        n_busy += 1
                if n_busy == 0:
                    break
                self.evaluate(busy, n_busy)
                for j in range(n_busy):
                    if not (self.climbs_on(busy[j]) or self.goes_on(busy[j])):
                        busy[j].number = -1
                if not 0 <= clock() - checked < CLOCKS_PER_SEC // 4:
                    with gil:
                        self.check()
                    checked = clock()
        return result

    cdef void begin(self, Task* task, Py_ssize_t number) noexcept nogil:
        """Take a task, unless it is a bound that is not wanted."""
        cdef Py_ssize_t j = number if self.floor == NULL else number // 2
        task.settled, task.tol = ROUGH, self.tol
        if self.floor != NULL:
            if not self.floor[number] < self.top[j]:
                return
            task.walk, task.n_moves = walk_to(2 * (number % 2) - 1, self.floor[number], self.top[j]), 0
            task.settled, task.tol = ON_PROFILE, ON_THE_WAY if self.n_quick else PROFILE_TOLERANCE
        task.number, task.species, task.n_trials = number, j, 0
        memcpy(task.trial.x, self.start + j * self.size, self.size * sizeof(double))
        memcpy(task.trial.stand_ins, self.stand_ins + 2 * j * self.n, 2 * self.n * sizeof(double))

    cdef bint goes_on(self, Task* task) noexcept nogil:
        """After a climb, write the task's result or set the next trial. Return whether one is set."""
        cdef Py_ssize_t a, size = self.size, squared = self.k * self.k
        if self.floor != NULL:
            return task.decrement < INFINITY and self.walks_on(task)
        cdef double* out = self.out + task.number * (size + 3 + squared)
        cdef bint is_done = task.decrement < task.tol * task.tol  # its last step is not evaluated
        for a in range(size):
            out[a] = task.now.x[a] + (task.step[a] if is_done else 0)
        out[size] = task.now.loglike + (dot(task.now.score, task.step, size) / 2 if is_done else 0)
        out[size + 1], out[size + 2] = sqrt(task.decrement), task.n_steps
        memcpy(out + size + 3, task.now.expected, squared * sizeof(double))
        return False

    cdef void try_step(self, Task* task, const double* step, double length, double settled) noexcept nogil:
        cdef Py_ssize_t a
        for a in range(self.size):
            task.trial.x[a] = task.now.x[a] + length * step[a]
        memcpy(task.trial.stand_ins, task.now.stand_ins, 2 * self.n * sizeof(double))
        task.settled = settled

    # The likelihood at the trials

    cdef void evaluate(self, Task** busy, Py_ssize_t n_busy) noexcept nogil:
        cdef Py_ssize_t i, j, a, d = self.d, k = self.k, size = self.size
        cdef vec* coef = self.found
        cdef vec mu, tol, loglike
        cdef Task* task
        for j in range(LANES):
            task = busy[min(j, n_busy - 1)]
            self.mixed.species[j], self.mixed.stand_ins[j] = task.species, task.trial.stand_ins
            lane(&tol, j)[0] = task.settled
            for a in range(d):
                lane(coef + a, j)[0] = task.trial.x[a]
            self.square(&task.trial, j)
        self.mixed.n_busy = n_busy
        self.mixed.load(self.counts, self.offset)
        for i in range(self.n):
            mu = splat(0)
            for a in range(d):
                mu = mu + self.design[i * d + a] * coef[a]
            self.mixed.sites[i].mu = self.mixed.sites[i].mu + mu * self.mixed.sites[i].seen
        self.mixed.sweep(tol)
        loglike = self.mixed.loglike()
        self.mixed.differentiate(self.design, d, self.found + size + size * size + k * k, k, self.found)
        for j in range(n_busy):
            busy[j].trial.loglike = lane(&loglike, j)[0]
            busy[j].trial.miss = lane(self.mixed.totals + 1, j)[0]
            self.read(&busy[j].trial, j)

    cdef void square(self, Point* point, Py_ssize_t j) noexcept nogil:
        """Put a point's covariance in lane j."""
        cdef Py_ssize_t a, entry, k = self.k
        cdef double* roots = point.x + self.d
        cdef double value, most = sqrt(MOST_VARIANCE)
        for a in range(k):
            roots[a] = min(max(roots[a], -most), most)
        point.most_variance = 0
        for entry in range(self.mixed.width):
            value = 0
            for a in range(k):
                value += roots[a] * dot(self.entries + (entry * k + a) * k, roots, k)
            lane(self.mixed.covariance + entry, j)[0] = value
            point.most_variance = max(point.most_variance, value) if entry else 0

    cdef void read(self, Point* point, Py_ssize_t j) noexcept nogil:
        """Take lane j's derivatives, and turn those in the directions into those in the roots."""
        cdef Py_ssize_t a, b, c, d = self.d, k = self.k, size = self.size
        cdef double* H = point.information
        cdef double* old = self.scratch
        cdef double* chain = old + k  # row a has each direction's derivative in root a
        cdef double total = point.loglike
        for a in range(size + size * size + k * k):
            point.score[a] = lane(self.found + a, j)[0]
        for a in range(k):
            for c in range(k):
                chain[a * k + c] = 2 * dot(self.along + (c * k + a) * k, point.x + d, k)
        for b in range(size):
            memcpy(old, H + b * size + d, k * sizeof(double))
            for a in range(k):
                H[b * size + d + a] = dot(old, chain + a * k, k)
        for b in range(size):
            for c in range(k):
                old[c] = H[(d + c) * size + b]
            for a in range(k):
                H[(d + a) * size + b] = dot(old, chain + a * k, k)
            total += H[b * size + b]
        memcpy(old, point.score + d, k * sizeof(double))
        for a in range(k):
            point.score[d + a] = dot(old, chain + a * k, k)
            for b in range(k):
                for c in range(k):
                    H[(d + a) * size + d + b] -= 2 * old[c] * self.along[(c * k + a) * k + b]
        if self.mixed.cell == PRESENCE:  # the sites' own root has no score at zero, and must stay
            H[d * size + d] = 1
        if not isfinite(total + dot(point.score, point.score, size) + dot(H + d * size, H + d * size, k * size)):
            point.loglike = NAN

    # Newton's step

    cdef void factorise(self, const double* H) noexcept nogil:
        cdef Py_ssize_t a, b, d = self.d, k = self.k, size = self.size
        decompose(&self.factor, H, size)
        for a in range(k):
            divide(&self.factor, H + (d + a) * size, self.ridges + a * d)
            for b in range(a + 1):
                self.bends[a * k + b] = self.bends[b * k + a] = H[(d + a) * size + d + b] - dot(
                    H + (d + b) * size, self.ridges + a * d, self.factor.size
                )
        diagonalise(self.bends, self.axes, k)

    cdef double solve(self, const double* right, double* step, double reach) noexcept nogil:
        """Set a step that climbs for the score ``right``, and return its squared length in standard errors.

        With a finite ``reach``, no root moves further than that, and none stays at a saddle.
        """
        cdef Py_ssize_t a, b, d = self.d, k = self.k, n_free = self.factor.size
        cdef double* rest = self.scratch + 2 * self.size
        cdef double slope, bend, move, least
        memset(step, 0, self.size * sizeof(double))
        divide(&self.factor, right, step)
        cdef double decrement = fabs(dot(right, step, n_free))
        if reach < INFINITY and decrement > FAR:
            return decrement
        for a in range(k):
            rest[a] = right[d + a] - dot(self.ridges + a * d, right, n_free)
        for a in range(k):
            slope, bend = dot(self.axes + a * k, rest, k), self.bends[a * k + a]
            move = slope / max(fabs(bend), 1e-4)
            if reach < INFINITY:
                least = ESCAPE / sqrt(1 - bend / 25) if bend < -1e-2 else 0
                move = copysign(min(max(fabs(move), least), reach), move)
            decrement += move * (slope - min(bend, 0) * move)
            for b in range(k):
                step[d + b] += move * self.axes[a * k + b]
        for a in range(k):
            for b in range(n_free):
                step[b] -= self.ridges[a * d + b] * step[d + a]
        return decrement

    cdef inline double spread(self, const Point* point) noexcept nogil:
        return sqrt(dot(point.x + self.d, point.x + self.d, self.k))

    cdef inline double reach(self, const Point* point) noexcept nogil:
        """Return how far a root may move in one step."""
        return 0.3 + self.spread(point) / 2

    # The climb

    cdef bint climbs_on(self, Task* task) noexcept nogil:
        """Judge the evaluated trial, and set another unless the climb is over. Return whether one is set."""
        if task.n_trials == 0:
            task.now, task.trial = task.trial, task.now
            task.length, task.n_steps, task.earlier, task.decrement = 1, 0, task.now.loglike, INFINITY
            if not isfinite(task.now.loglike):
                return False
        elif not task.is_corrected and self.returns_to_ridge(task):
            task.is_corrected = True
            return True
        else:
            self.judge(task)
        task.n_trials, task.is_corrected = task.n_trials + 1, False
        self.factorise(task.now.information)
        task.decrement = self.solve(task.now.score, task.step, self.reach(&task.now)) + task.now.miss
        if task.decrement < task.tol * task.tol or task.n_steps >= self.maxiter:
            return False
        if task.n_trials % PATIENCE == 0:
            if task.now.loglike - task.earlier < STALLED:
                if task.decrement < 1:  # a curved valley can be too flat to follow: any point will do
                    task.decrement = 0
                    memset(task.step, 0, self.size * sizeof(double))
                return False
            task.earlier = task.now.loglike
        # Far from the maximum, stand-ins need not be exact.
        cdef double settled = max(1e-2 * task.decrement * task.length, task.tol * task.tol / 4)
        self.try_step(task, task.step, task.length, min(settled, ROUGH))
        return True

    cdef bint returns_to_ridge(self, Task* task) noexcept nogil:
        """Move the coefficients of a trial that fell short only because the ridge is curved."""
        cdef Py_ssize_t a
        if not task.trial.loglike < task.now.loglike:
            return False
        decompose(&self.factor, task.trial.information, self.size)
        divide(&self.factor, task.trial.score, self.scratch)
        cdef double gain = dot(task.trial.score, self.scratch, self.factor.size) / 2
        if not (gain > 0.1 and task.trial.loglike + gain > task.now.loglike):
            return False
        for a in range(self.factor.size):
            task.trial.x[a] += self.scratch[a]
        return True

    cdef void judge(self, Task* task) noexcept nogil:
        """Accept the trial, or shorten the step."""
        cdef double slack = 2 * (task.now.miss + task.trial.miss) + SURE_STEP * (task.decrement < SURE_STEP)
        cdef double wanted = task.now.loglike + task.length * dot(task.now.score, task.step, self.size) / 20
        # Relative to the saturated likelihood, a value above 1 can only be an overflow.
        if not (wanted - slack < task.trial.loglike < 1 and task.trial.miss < 1):
            task.length /= 3
            return
        if task.decrement < 1:
            self.add_missed_curvature(&task.now, &task.trial)
        task.now, task.trial = task.trial, task.now
        task.length, task.n_steps = min(3 * task.length, 1), task.n_steps + 1

    cdef void add_missed_curvature(self, const Point* old, Point* new) noexcept nogil:
        """Add a matrix of rank one to the information, if a short step shows it to be too small.

        That happens for a large variance among many zeros, where steps would overshoot for ever.
        """
        cdef Py_ssize_t a, b, size = self.size
        cdef double* step = self.scratch
        cdef double* missed = step + size
        cdef double row, modelled = 0
        for a in range(size):
            step[a] = new.x[a] - old.x[a]
        for a in range(size):
            row = (dot(old.information + a * size, step, size) + dot(new.information + a * size, step, size)) / 2
            missed[a], modelled = old.score[a] - new.score[a] - row, modelled + row * step[a]
        cdef double amount = dot(missed, step, size)
        if amount > fabs(modelled) / 3:
            for a in range(size):
                for b in range(size):
                    new.information[a * size + b] += missed[a] * missed[b] / amount

    # The walk along a profile

    cdef bint walks_on(self, Task* task) noexcept nogil:
        """From the end of a climb, write the bound or move the last coefficient. Return whether it moves."""
        cdef Py_ssize_t a, size = self.size, last = self.d - 1
        cdef const Point* now = &task.now
        cdef const double* cross = now.information + last * size
        cdef double* tangent = self.scratch  # how the other parameters follow the coefficient
        cdef double* pull = tangent + size
        cdef Walk* walk = &task.walk
        cdef double distance = sqrt(task.decrement), at = walk.side * now.x[last]
        cdef double root = ratio_root(walk, now.loglike + dot(now.score, task.step, size) / 2)
        if root < walk.goal and now.most_variance > FLAT_VARIANCE:
            self.out[task.number] = walk.side * INFINITY
            return False
        if distance < max(PROFILE_TOLERANCE, fabs(walk.goal - root)):
            bracket(walk, at, root)
        self.solve(cross, tangent, INFINITY)
        cdef double slope = dot(cross, task.step, size) - now.score[last]
        cdef double bend = cross[last] - dot(cross, tangent, size)
        cdef double change = walk.side * next_move(walk, at, root, slope, bend, self.spread(now))
        if walk.is_near and distance < PROFILE_TOLERANCE:
            self.out[task.number] = now.x[last] + change
            return False
        task.n_moves += 1
        if not distance < task.tol or task.n_moves == MAX_MIXED_STEPS:
            return False
        for a in range(size):
            pull[a] = now.score[a] - change * cross[a]
        self.solve(pull, task.step, self.reach(now))
        task.step[last] = change
        self.try_step(task, task.step, 1, ON_PROFILE)
        task.n_trials, task.tol = 0, ON_THE_WAY if task.n_moves < self.n_quick else PROFILE_TOLERANCE
        return True
