# What the two climbers share: their tolerances, small dense matrices, and the walk along a profile.

cdef enum:
    MAX_PROFILE_STEPS = 100
    MAX_ROTATIONS = 30  # sweeps of Jacobi's method, which needs about five

cdef double MOST_VARIANCE = 1e4  # even one count of 1e9 among 10,000 zeros needs less
cdef double SURE_STEP = 1e-3  # in squared standard errors; a shorter step may lose this to rounding
cdef double PROFILE_TOLERANCE = 0.1  # in standard errors; the next step is then known to its square
cdef double BOUND_TOLERANCE = 0.003  # for the second-order term of the last step to a bound


cdef struct Cholesky:
    # U'U = A. Each row starts a vec, and is zero but for its entries right of the diagonal. After
    # them come the diagonal's reciprocals, and a row of scratch.
    vec* rows
    Py_ssize_t size, n_vecs


cdef struct Walk:
    # In search of a bound. Places are the coefficient times ``side``, so they grow outwards.
    double side, top, goal  # the goal is a root of the likelihood ratio
    double inside, outside  # what is known to lie on each side of the bound
    bint is_near  # whether the last move ends at the bound


cdef inline double dot(const double* x, const double* y, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t a
    cdef double total = 0
    for a in range(size):
        total += x[a] * y[a]
    return total


cdef Py_ssize_t cholesky_space(Py_ssize_t size) noexcept:
    """Return how many vecs a factor needs."""
    return (size + 2) * ((size + LANES - 1) // LANES)


cdef inline void subtract(vec* x, double scale, const vec* y, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef Py_ssize_t b
    for b in range(start, stop):
        x[b] = x[b] - scale * y[b]


cdef void decompose(Cholesky* U, const double* matrix, Py_ssize_t width) noexcept nogil:
    """Factorise a leading block of an information. Its ridge lets unidentified directions stay put."""
    cdef Py_ssize_t a, b, k, size = U.size, n_vecs = (size + LANES - 1) // LANES
    cdef vec* row
    cdef double* reciprocals = lane(U.rows + size * n_vecs, 0)
    cdef double least = 1e-12
    U.n_vecs = n_vecs
    memset(U.rows, 0, size * n_vecs * sizeof(vec))
    for a in range(size):
        least += 1e-12 * fabs(matrix[a * width + a])
        memcpy(U.rows + a * n_vecs, matrix + a * width, size * sizeof(double))
    for k in range(size):
        row = U.rows + k * n_vecs
        reciprocals[k] = 1 / sqrt(fabs(lane(row, k)[0]) + least)
        memset(row, 0, (k + 1) * sizeof(double))
        for b in range(k // LANES, n_vecs):
            row[b] = row[b] * reciprocals[k]
        for a in range(k + 1, size):
            subtract(U.rows + a * n_vecs, lane(row, a)[0], row, a // LANES, n_vecs)


cdef void divide(const Cholesky* U, const double* right, double* out) noexcept nogil:
    """Write inv(U'U) right."""
    cdef Py_ssize_t a, b, size = U.size, n_vecs = U.n_vecs
    cdef const double* reciprocals = lane(U.rows + size * n_vecs, 0)
    cdef vec* x = U.rows + (size + 1) * n_vecs
    cdef double value
    memset(x, 0, n_vecs * sizeof(vec))
    memcpy(x, right, size * sizeof(double))
    for a in range(size):
        out[a] = value = lane(x, a)[0] * reciprocals[a]
        subtract(x, value, U.rows + a * n_vecs, a // LANES, n_vecs)
    for a in range(size - 1, -1, -1):
        out[a] = value = out[a] * reciprocals[a]
        for b in range(a):
            out[b] -= lane(U.rows + b * n_vecs, a)[0] * value


cdef inline void rotate(double* x, double* y, Py_ssize_t size, Py_ssize_t step, double c, double s) noexcept nogil:
    cdef Py_ssize_t a
    for a in range(size):
        x[a * step], y[a * step] = c * x[a * step] - s * y[a * step], s * x[a * step] + c * y[a * step]


cdef void diagonalise(double* A, double* axes, Py_ssize_t size) noexcept nogil:
    """Leave a symmetric matrix's eigenvalues on its diagonal, and their vectors in rows of ``axes``."""
    cdef Py_ssize_t a, b, _
    cdef double own, other, across, ratio, tangent, cosine
    cdef bint is_done
    for a in range(size * size):
        axes[a] = a % (size + 1) == 0
    for _ in range(MAX_ROTATIONS):
        is_done = True
        for a in range(size):
            for b in range(a):
                own, other, across = A[a * size + a], A[b * size + b], A[a * size + b]
                if not fabs(across) > 1e-13 * (fabs(own) + fabs(other)):
                    continue
                is_done, ratio = False, (other - own) / (2 * across)
                tangent = copysign(1, ratio) / (fabs(ratio) + sqrt(1 + ratio * ratio))
                cosine = 1 / sqrt(1 + tangent * tangent)
                rotate(A + a * size, A + b * size, size, 1, cosine, tangent * cosine)
                rotate(A + a, A + b, size, size, cosine, tangent * cosine)
                rotate(axes + a * size, axes + b * size, size, 1, cosine, tangent * cosine)
        if is_done:
            break


cdef inline Walk walk_to(double side, double floor, double top) noexcept nogil:
    return Walk(side, top, sqrt(2 * (top - floor)), -INFINITY, INFINITY, False)


cdef inline double ratio_root(const Walk* walk, double height) noexcept nogil:
    return sqrt(2 * max(walk.top - height, 0))


cdef inline void bracket(Walk* walk, double at, double root) noexcept nogil:
    if root < walk.goal:
        walk.inside = at
    else:
        walk.outside = at


cdef double next_move(
    Walk* walk, double at, double root, double slope, double bend, double spread
) noexcept nogil:
    """Return Newton's step on the root of the likelihood ratio, which is nearly a straight line.

    ``slope`` and ``bend`` are the derivatives of minus the profile, and ``spread`` is the latent
    standard deviation.
    """
    cdef double change, turn, gap = walk.goal - root, reach = 2 + spread + fabs(at) / 2
    if root > 0.1 * walk.goal and walk.side * slope > 0:
        change = gap * root / (walk.side * slope)
        # With r = sqrt(2 f) and f'' = bend, the second order shortens the step by this share.
        turn = gap * (bend * root * root / (slope * slope) - 1) / (2 * root)
        walk.is_near = fabs(gap) < PROFILE_TOLERANCE and fabs(gap * turn) < BOUND_TOLERANCE
        change /= 1 + min(max(turn, -0.3), 0.3)
    else:
        change, walk.is_near = gap / sqrt(max(bend, 1e-12)), False
    walk.is_near = walk.is_near or fabs(gap) < BOUND_TOLERANCE
    change = min(max(change, -reach), reach)
    if not (walk.is_near or walk.inside <= at + change <= walk.outside):
        return (walk.inside + walk.outside) / 2 - at
    return change
