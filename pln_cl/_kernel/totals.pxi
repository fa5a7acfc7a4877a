# Sum a block's scores and curvature over the sites. Each lane of a vec is one site.
#
# Let mu change by h and Sigma by E. Under the Gaussian fit, the second derivative of log p(y) is
#
#     tr(A E A E) / 2 - g'A g,    g = h + E t + diag(K'E K) / 2.
#
# Here t, K, W and M are those of _sampling.pyx. With the sampled A = E[t] E[t]' - M in place of
# K W, this is close to Louis' exact formula, at a small part of its cost. Far from the maximum it
# is indefinite. So the product of E and t is scaled by ``observed``, and the trace by
# 2 observed^2 - 1: at zero, t is averaged out, as in Fisher's scoring.

cdef enum:
    # In larger blocks, an entry of E moves only its own two species' g. That
    # brings a cell's cost from k^5 down to k^4.
    LARGEST_FULL_GAIN = 32


cdef struct Totals:
    # With m = k (k + 1) / 2 entries in Sigma's triangle.
    Py_ssize_t d
    double observed
    const Py_ssize_t* rows     # (m,): of each entry
    const Py_ssize_t* columns  # (m,)
    vec* x                     # (d,): the sites' design
    vec* A                     # (k, k)
    vec* G                     # (m, k): the derivative of g in each entry
    vec* AG                    # (k,)
    vec* score                 # (1 + k d + 2 m,): log p(y), the score, and the triangle of K W
    vec* mu_mu                 # (d (d + 1) / 2, m)
    vec* mu_sigma              # (m, d, k)
    vec* sigma_sigma           # (m (m + 1) / 2,)


cdef inline void add_scores(Totals* s, Py_ssize_t k, const vec* cell) noexcept nogil:
    """Add a group's results, which are laid out as ``Cells.scores`` returns them."""
    cdef Py_ssize_t a, u, d = s.d
    cdef vec* total = s.score
    total[0] = total[0] + cell[0]
    for u in range(d):
        for a in range(k):
            total[1 + a * d + u] = total[1 + a * d + u] + cell[2 + a] * s.x[u]
    total += 1 + k * d
    for a in range(k * (k + 1)):
        total[a] = total[a] + cell[2 + k + a]


cdef inline void add_curvature(Totals* s, Py_ssize_t k, const vec* cell, const vec* K) noexcept nogil:
    cdef Py_ssize_t a, b, j, e, f, u, v, d = s.d, m = k * (k + 1) // 2
    cdef const vec* t = cell + 2
    cdef const vec* x = s.x
    cdef const Py_ssize_t* rows = s.rows
    cdef const Py_ssize_t* columns = s.columns
    cdef vec* A = s.A
    cdef vec* G = s.G
    cdef vec* AG = s.AG
    cdef vec* out = s.mu_mu
    cdef vec total, fitted
    cdef bint full = k <= LARGEST_FULL_GAIN
    cdef double observed = s.observed, trace = 1 - 2 * observed * observed

    # The diagonal's factors of one half are left to ``write_curvature``.
    for e in range(m):
        a, b = rows[e], columns[e]
        fitted = cell[2 + k + m + e]
        total = t[a] * t[b] - cell[2 + k + e] * (2.0 if a == b else 1.0)
        A[a * k + b] = fitted + observed * (total - fitted)
        A[b * k + a] = A[a * k + b]
        for j in range(k):
            G[e * k + j] = K[a * k + j] * K[b * k + j] if full or j == a or j == b else splat(0)
        G[e * k + a] = G[e * k + a] + observed * t[b]
        G[e * k + b] = G[e * k + b] + observed * t[a]
    for u in range(d):
        for v in range(u + 1):
            total = x[u] * x[v]
            for a in range(k):
                for b in range(a + 1):
                    out[packed(a, b)] = out[packed(a, b)] + total * A[a * k + b]
            out += m

    out = s.sigma_sigma
    for e in range(m):
        for a in range(k):
            total = splat(0)
            for j in range(k):
                total = total + A[a * k + j] * G[e * k + j]
            AG[a] = total
        for u in range(d):
            for a in range(k):
                s.mu_sigma[(e * d + u) * k + a] = s.mu_sigma[(e * d + u) * k + a] + AG[a] * x[u]
        a, b = rows[e] * k, columns[e] * k
        for f in range(e + 1):
            total = A[a + rows[f]] * A[b + columns[f]] + A[a + columns[f]] * A[b + rows[f]]
            total = out[f] + trace * total
            if full:
                for j in range(k):
                    total = total + AG[j] * G[f * k + j]
            else:
                total = total + AG[rows[f]] * G[f * k + rows[f]]
                if columns[f] != rows[f]:
                    total = total + AG[columns[f]] * G[f * k + columns[f]]
            out[f] = total
        out += e + 1


cdef void write_curvature(const Totals* s, Py_ssize_t k, double* out) noexcept nogil:
    """Write the sums as one symmetric matrix over the block's parameters."""
    cdef Py_ssize_t a, b, e, f, u, v, d = s.d, m = k * (k + 1) // 2, q = k * d + m
    cdef double half, value
    for a in range(k):
        for u in range(d):
            for b in range(k):
                for v in range(d):
                    value = vsum(s.mu_mu[packed(u, v) * m + packed(a, b)])
                    out[(a * d + u) * q + b * d + v] = value
    for e in range(m):
        half = 0.5 if s.rows[e] == s.columns[e] else 1
        for a in range(k):
            for u in range(d):
                value = half * vsum(s.mu_sigma[(e * d + u) * k + a])
                out[(a * d + u) * q + k * d + e] = out[(k * d + e) * q + a * d + u] = value
        for f in range(e + 1):
            value = half * vsum(s.sigma_sigma[packed(e, f)])
            value *= 0.5 if s.rows[f] == s.columns[f] else 1
            out[(k * d + e) * q + k * d + f] = out[(k * d + f) * q + k * d + e] = value
