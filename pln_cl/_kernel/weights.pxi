# Importance sampling for one cell. Each lane of a vec is one particle.

cdef enum:
    TILE = 32  # particles handled together
    VECS = 32 // LANES

cdef double[TILE] POSITION = list(range(TILE))


cdef struct Sampler:
    Py_ssize_t n, n_narrow  # particles in all, and those from N(m, S); the rest are from N(m, Sigma)
    double log_narrow       # log alpha
    double log_share        # log (1 - alpha)
    double log_wide         # log (1 - alpha) |S|^1/2 / |Sigma|^1/2
    bint diagonal           # whether D is
    # One lane of the Group's arrays, so entries stand LANES apart.
    const double* G
    const double* D
    const double* pull
    const double* rate
    const double* W
    const double* G_wide
    vec* delta              # (k, VECS): z - m
    vec* growth             # (k, VECS): lambda(z) - lambda(m)
    vec* w                  # (VECS,): the weights
    vec* sums               # of w, w^2, w growth, w rho and w rho rho'


cdef inline vec position(Py_ssize_t tile, Py_ssize_t v) noexcept nogil:
    return (<vec*>POSITION)[v] + <double>(tile * TILE)


cdef inline void draw(Sampler* s, Py_ssize_t k, const vec* u, Py_ssize_t tile) noexcept nogil:
    """Turn a tile of standard normal points into draws from the mixture, as delta = G'u."""
    cdef Py_ssize_t j, c, v
    cdef vec total[VECS]
    cdef vec wide
    for j in range(k):
        for v in range(VECS):
            total[v] = splat(0)
        for c in range(j, k):
            for v in range(VECS):
                total[v] = total[v] + s.G[(c * k + j) * LANES] * u[c * VECS + v]
        for v in range(VECS):
            s.delta[j * VECS + v] = total[v]
    for v in range(max(s.n_narrow - tile * TILE, 0) // LANES, VECS):
        for j in range(k):
            wide = splat(0)
            for c in range(j, k):
                wide = wide + s.G_wide[(c * k + j) * LANES] * u[c * VECS + v]
            s.delta[j * VECS + v] = if_below(
                position(tile, v), splat(s.n_narrow), s.delta[j * VECS + v], wide
            )


cdef inline void weigh(Sampler* s, Py_ssize_t k, Py_ssize_t tile) noexcept nogil:
    """Find w = p(y, z) / q(z), up to the cell's constant. The form delta' omega delta cancels."""
    cdef Py_ssize_t j, c, v
    cdef vec target[VECS]
    cdef vec narrow[VECS]
    cdef vec delta, growth, top
    cdef double pull, rate, D
    for v in range(VECS):
        target[v] = splat(0)
        narrow[v] = splat(s.log_narrow)
    for j in range(k):
        pull, rate, D = s.pull[j * LANES], s.rate[j * LANES], 0.5 * s.D[(j * k + j) * LANES]
        for v in range(VECS):
            delta = s.delta[j * VECS + v]
            growth = rate * vexp(delta) - rate
            s.growth[j * VECS + v] = growth
            target[v] = target[v] + pull * delta - growth
            narrow[v] = narrow[v] - D * delta * delta
    if not s.diagonal:
        for j in range(k):
            for c in range(j):
                D = s.D[(j * k + c) * LANES]
                for v in range(VECS):
                    narrow[v] = narrow[v] - D * s.delta[j * VECS + v] * s.delta[c * VECS + v]
    for v in range(VECS):
        top = vmax(narrow[v], splat(s.log_wide))
        target[v] = target[v] - top
        narrow[v] = vexp(vmin(narrow[v], splat(s.log_wide)) - top)
    for v in range(VECS):
        # Tiny weights become zero: denormals are slow, and such a particle's rate may be huge.
        s.w[v] = if_below(target[v], splat(-60), splat(0), vexp(target[v]) / (splat(1) + narrow[v]))
    if (tile + 1) * TILE > s.n:
        for v in range(VECS):
            s.w[v] = if_below(position(tile, v), splat(s.n), s.w[v], splat(0))


cdef inline void accumulate(Sampler* s, Py_ssize_t k, bint control) noexcept nogil:
    """Add a tile to the sums. rho is W delta - growth with the control variate, else delta."""
    cdef Py_ssize_t j, c, v
    cdef vec weighted[VECS]
    cdef vec first, second
    cdef vec* rho = s.delta
    cdef vec* products = s.sums + 2 + 2 * k
    cdef double W
    first, second = s.sums[0], s.sums[1]
    for v in range(VECS):
        first = first + s.w[v]
        second = second + s.w[v] * s.w[v]
    s.sums[0], s.sums[1] = first, second
    for j in range(k):
        if control:
            W = s.W[j * LANES]
            for v in range(VECS):
                rho[j * VECS + v] = W * rho[j * VECS + v] - s.growth[j * VECS + v]
        first, second = s.sums[2 + j], s.sums[2 + k + j]
        for v in range(VECS):
            weighted[v] = s.w[v] * rho[j * VECS + v]
            first = first + s.w[v] * s.growth[j * VECS + v]
            second = second + weighted[v]
        s.sums[2 + j], s.sums[2 + k + j] = first, second
        for c in range(j + 1):
            first = products[c]
            for v in range(VECS):
                first = first + weighted[v] * rho[c * VECS + v]
            products[c] = first
        products += j + 1
