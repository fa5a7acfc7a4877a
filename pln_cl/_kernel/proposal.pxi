# The Gaussian part N(m, S) of the proposal. Each lane of a vec is one site.

cdef enum:
    MAX_NEWTON_STEPS = 60

# The proposal's W is divided by 1 + WIDEN S_jj. The Monte Carlo error is flat from 1 to 2.5; at 0
# it is twice as large on Barents, and ten times with latent variances of 60.
cdef double WIDEN = 1.5

cdef inline void invert_cholesky(Py_ssize_t k, vec* G) noexcept nogil:
    """Overwrite the lower triangle of a precision matrix with G, whose G'G is its inverse."""
    cdef Py_ssize_t a, b, c
    cdef vec total
    for a in range(k):
        for b in range(a + 1):
            total = G[a * k + b]
            for c in range(b):
                total = total - G[a * k + c] * G[b * k + c]
            if b < a:
                G[a * k + b] = total * G[b * k + b]
            else:
                G[a * k + a] = splat(1) / vsqrt(total)
    for a in range(k):
        for b in range(a):
            total = splat(0)
            for c in range(b, a):
                total = total - G[a * k + c] * G[c * k + b]
            G[a * k + b] = total * G[a * k + a]


cdef inline void factor(Py_ssize_t k, const double* omega, const vec* W, vec* G) noexcept nogil:
    """Find the lower triangular G with G'G = inv(omega + diag(W))."""
    cdef Py_ssize_t a, b
    for a in range(k):
        for b in range(a):
            G[a * k + b] = splat(omega[a * k + b])
        G[a * k + a] = omega[a * k + a] + W[a]
    invert_cholesky(k, G)


cdef inline void invert(Py_ssize_t k, const double* omega, const vec* W, vec* S) noexcept nogil:
    """Find the lower triangle of S = inv(omega + diag(W)), by bordering, which takes no roots."""
    cdef Py_ssize_t a, b, c
    cdef vec total, pivot
    cdef vec* row
    for a in range(k):
        row, pivot = S + a * k, omega[a * k + a] + W[a]
        for b in range(a):
            total = splat(0)
            for c in range(a):
                total = total + S[max(b, c) * k + min(b, c)] * omega[a * k + c]
            row[b] = total
            pivot = pivot - total * omega[a * k + b]
        row[a] = splat(1) / pivot
        for b in range(a - 1, -1, -1):
            total = row[b] * row[a]
            for c in range(b + 1):
                S[b * k + c] = S[b * k + c] + total * row[c]
            row[b] = -total


cdef inline void solve(
    Py_ssize_t k, const double* omega, const vec* W, vec* x, vec* L
) noexcept nogil:
    """Overwrite x with inv(omega + diag(W)) x, by elimination in the k * k entries of L."""
    cdef Py_ssize_t a, b, c
    cdef vec total
    for a in range(k):
        for b in range(a + 1):
            total = omega[a * k + a] + W[a] if b == a else splat(omega[a * k + b])
            for c in range(b):
                total = total - L[c * k + a] * L[b * k + c]
            if b < a:
                L[b * k + a], L[a * k + b] = total, total * L[b * k + b]
                x[a] = x[a] - L[a * k + b] * x[b]
            else:
                L[a * k + a] = splat(1) / total
    for a in range(k - 1, -1, -1):
        total = x[a] * L[a * k + a]
        for b in range(k - 1, a, -1):
            total = total - L[b * k + a] * x[b]
        x[a] = total


cdef inline void fit_gaussian(Group* g, Py_ssize_t k) noexcept nogil:
    """Fit the variational Gaussian: S = inv(omega + W), W = exp(mu + m + diag(S) / 2), y - W = omega m.

    Newton's method in (m, log W), with each S_jj taken to depend on W_j alone. It starts afresh,
    so that the E-step is a function of the parameters and keeps nothing between passes.
    """
    cdef Py_ssize_t j, _
    cdef vec* log_W = g.scratch
    cdef vec* S = g.scratch + k
    cdef vec* damping = g.scratch + 2 * k
    cdef vec* damped_W = g.scratch + 3 * k
    cdef vec step, change, one = splat(1)

    for j in range(k):
        S[j] = splat(1 / g.omega[j * k + j])
        step = vexp(vmin(g.mu[j] + 0.5 * S[j], splat(0)))
        g.W[j] = if_below(g.y[j], one, step, g.y[j])
        log_W[j] = vlog(g.W[j])
        g.W[j] = g.W[j] * g.seen[j]

    for _ in range(MAX_NEWTON_STEPS):
        invert(k, g.omega, g.W, g.D)
        for j in range(k):
            S[j] = g.D[j * k + j]
            damping[j] = one / (one + 0.5 * S[j] * S[j] * g.W[j])
            damped_W[j] = g.W[j] * damping[j]
            g.m[j] = g.y[j] - g.W[j] + damped_W[j] * (log_W[j] - g.mu[j] - 0.5 * S[j])
        solve(k, g.omega, damped_W, g.m, g.G)

        change = splat(0)
        for j in range(k):
            step = (g.mu[j] + g.m[j] + 0.5 * S[j] - log_W[j]) * damping[j]
            # A step up is taken on the linear scale once W matters, or exp would overshoot.
            log_W[j] = vmin(
                vmax(log_W[j] + step, splat(-200)),
                vlog(g.W[j] * (one + vmax(step, splat(0))) + splat(0.25) / (S[j] * (one + S[j]))),
            )
            step = vexp(log_W[j]) * g.seen[j] - g.W[j]
            g.W[j] = g.W[j] + step
            change = change + step * step * S[j] * (one + S[j])
        if vsum(change) < g.tolerance:
            break


cdef inline void fit_proposal(Group* g, Py_ssize_t k) noexcept nogil:
    """Set m, G and D for sampling, and W and K for the control variate."""
    cdef Py_ssize_t a, b, c
    cdef vec total
    cdef vec* S = g.D

    fit_gaussian(g, k)
    invert(k, g.omega, g.W, S)
    for a in range(k):
        for b in range(k):
            total = splat(0)
            for c in range(k):
                total = total + g.omega[a * k + c] * S[max(b, c) * k + min(b, c)]
            g.K[a * k + b] = total * g.seen[a]

    # The variational fit is too narrow for the long left tail of a small count, so widen it there.
    for a in range(k):
        g.scratch[a] = g.W[a] / (splat(1) + WIDEN * S[a * k + a])
    factor(k, g.omega, g.scratch, g.G)
    for a in range(k):
        g.D[a * k + a] = g.scratch[a]
