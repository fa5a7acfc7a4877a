# Factorise, solve and invert a sparse positive definite matrix. Each lane of a vec has its own.
#
# Row i is stored from its first nonzero to the diagonal, and the Cholesky factor fills no more.
# The diagonal of the factor is stored as its reciprocal. Where the matrix is dense, time goes on
# reading it, so several rows or columns share each read.


cdef struct Envelope:
    Py_ssize_t size
    const Py_ssize_t* first  # row i starts at this column
    const Py_ssize_t* origin  # entry (i, j) is values[origin[i] + j]
    const Py_ssize_t* column_start  # column j's rows below the diagonal start here in ``below``
    const Py_ssize_t* below
    vec* values
    vec* scratch  # 4 * size


cdef inline vec* entry(const Envelope* A, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return A.values + A.origin[max(i, j)] + min(i, j)


cdef inline vec inner(const vec* x, const vec* y, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef vec a = splat(0), b = a, c = a, d = a  # four sums, so that none waits for another
    while start + 4 <= stop:
        a, b = a + x[start] * y[start], b + x[start + 1] * y[start + 1]
        c, d = c + x[start + 2] * y[start + 2], d + x[start + 3] * y[start + 3]
        start += 4
    while start < stop:
        a = a + x[start] * y[start]
        start += 1
    return (a + b) + (c + d)


cdef void eliminate_four(Envelope* A, Py_ssize_t i) noexcept nogil:
    """Find the factor's entries left of column i, in four rows from i that start together."""
    cdef Py_ssize_t j, k
    cdef vec* p = A.values + A.origin[i]
    cdef vec* q = A.values + A.origin[i + 1]
    cdef vec* r = A.values + A.origin[i + 2]
    cdef vec* s = A.values + A.origin[i + 3]
    cdef const vec* other
    cdef vec a, b, c, d, x
    for j in range(A.first[i], i):
        other, a, b, c, d = A.values + A.origin[j], p[j], q[j], r[j], s[j]
        for k in range(max(A.first[i], A.first[j]), j):
            x = other[k]
            a, b, c, d = a - p[k] * x, b - q[k] * x, c - r[k] * x, d - s[k] * x
        x = other[j]
        p[j], q[j], r[j], s[j] = a * x, b * x, c * x, d * x


cdef vec factorise(Envelope* A) noexcept nogil:
    """Replace A by the L with L L' = A, and return log det A."""
    cdef Py_ssize_t i, j, start = 0, stop = 0  # rows from start to stop are done left of start
    cdef vec pivot, log_det = splat(0)
    cdef vec* row
    cdef const vec* other
    for i in range(A.size):
        if i >= stop and i + 3 < A.size and A.first[i] == A.first[i + 1] == A.first[i + 2] == A.first[i + 3]:
            start, stop = i, i + 4
            eliminate_four(A, i)
        row = A.values + A.origin[i]
        for j in range(start if i < stop else A.first[i], i):
            other = A.values + A.origin[j]
            row[j] = (row[j] - inner(row, other, max(A.first[i], A.first[j]), j)) * other[j]
        pivot = vmax(row[i] - inner(row, row, A.first[i], i), 1e-15 * row[i])
        row[i], log_det = splat(1) / vsqrt(pivot), log_det + vlog(pivot)
    return log_det


cdef void substitute(const Envelope* L, vec* x) noexcept nogil:
    """Replace x by inv(L L') x."""
    cdef Py_ssize_t i, j
    cdef const vec* row
    cdef vec last
    for i in range(L.size):
        row = L.values + L.origin[i]
        x[i] = (x[i] - inner(row, x, L.first[i], i)) * row[i]
    for i in range(L.size - 1, -1, -1):
        row = L.values + L.origin[i]
        x[i] = last = x[i] * row[i]
        for j in range(L.first[i], i):
            x[j] = x[j] - row[j] * last


cdef void invert_within(const Envelope* L, vec* inverse) noexcept nogil:
    """Write the entries of S = inv(L L') that lie in the envelope, by Takahashi's recursion.

    From the last column back, with l the part of L[:, j] / L[j, j] below the diagonal,
    S[below, j] = -S[below, below] l and S[j, j] = 1 / L[j, j]^2 - l'S[below, j].
    """
    cdef Py_ssize_t a, count, j = L.size - 1
    cdef const Py_ssize_t* rows
    cdef bint twins
    cdef vec* x = L.scratch  # l for column j and for the one before it, interleaved
    cdef vec* product = L.scratch + 2 * L.size
    cdef vec scale, earlier_scale, link, own, across, earlier
    while j >= 0:
        rows, count = L.below + L.column_start[j], L.column_start[j + 1] - L.column_start[j]
        # The column before may have these same rows, and row j.
        twins = j > 0 and L.first[j] < j and L.column_start[j] - L.column_start[j - 1] == count + 1
        scale = L.values[L.origin[j] + j]
        earlier_scale = L.values[L.origin[j - 1] + j - 1] if twins else scale
        for a in range(count):
            x[2 * a] = L.values[L.origin[rows[a]] + j] * scale
            x[2 * a + 1] = L.values[L.origin[rows[a]] + j - twins] * earlier_scale
        two_products(inverse, L.origin, rows, count, x, product)
        own = scale * scale
        for a in range(count):
            inverse[L.origin[rows[a]] + j] = -product[2 * a]
            own = own + x[2 * a] * product[2 * a]
        inverse[L.origin[j] + j] = own
        if twins:
            link = L.values[L.origin[j] + j - 1] * earlier_scale
            across, earlier = own * link, earlier_scale * earlier_scale
            for a in range(count):
                across = across - product[2 * a] * x[2 * a + 1]
                product[2 * a + 1] = product[2 * a + 1] - product[2 * a] * link
                inverse[L.origin[rows[a]] + j - 1] = -product[2 * a + 1]
                earlier = earlier + x[2 * a + 1] * product[2 * a + 1]
            inverse[L.origin[j] + j - 1] = -across
            inverse[L.origin[j - 1] + j - 1] = earlier + link * across
        j -= 1 + twins


cdef inline void two_products(
    const vec* S, const Py_ssize_t* origin, const Py_ssize_t* rows, Py_ssize_t count, const vec* x,
    vec* out,
) noexcept nogil:
    """Write S[rows, rows] x for a (count, 2) x, from the lower triangle, two rows at a time."""
    cdef Py_ssize_t a, b, k
    cdef const vec* upper
    cdef const vec* lower
    cdef vec[4] own, total
    cdef vec s, t, first, second
    for k in range(2 * (count % 2)):
        out[k] = S[origin[rows[0]] + rows[0]] * x[k]
    for a in range(count % 2, count, 2):
        upper, lower = S + origin[rows[a]], S + origin[rows[a + 1]]
        for k in range(2):
            own[k], own[2 + k] = x[2 * a + k], x[2 * a + 2 + k]
            total[k] = upper[rows[a]] * own[k] + lower[rows[a]] * own[2 + k]
            total[2 + k] = lower[rows[a]] * own[k] + lower[rows[a + 1]] * own[2 + k]
        for b in range(a):
            s, t, first, second = upper[rows[b]], lower[rows[b]], x[2 * b], x[2 * b + 1]
            total[0], total[1] = total[0] + s * first, total[1] + s * second
            total[2], total[3] = total[2] + t * first, total[3] + t * second
            out[2 * b] = out[2 * b] + s * own[0] + t * own[2]
            out[2 * b + 1] = out[2 * b + 1] + s * own[1] + t * own[3]
        for k in range(4):
            out[2 * a + k] = total[k]
