# Importance sampling for one cell, in single precision. Each lane of an fvec is one particle.
#
# With delta = z - m, the rate is written as lambda(m) (1 + delta) + excess. The terms linear in
# delta nearly cancel for a large count, so they are gathered beforehand, in double precision.

cdef enum:
    TILE = 32  # particles handled together
    VECS = 32 // FLOAT_LANES

cdef float[TILE] POSITION = list(range(TILE))


cdef struct Coefficients:
    # What the particles of LANES cells need. Each entry is LANES floats, one for each cell.
    float* G       # (k, k)
    float* G_wide  # (k, k)
    float* D       # (k, k): halved on the diagonal
    float* slope   # (k,): y - omega m - lambda(m)
    float* lean    # (k,): W - lambda(m)
    float* rate    # (k,): lambda(m), raised to a floor that a float can hold
    float* shift   # (k,): log lambda(m) - log rate


cdef struct Sampler:
    Py_ssize_t n, n_narrow  # particles in all, and those from N(m, S); the rest are from N(m, Sigma)
    float log_narrow        # log alpha
    float log_share         # log (1 - alpha)
    float log_wide          # log (1 - alpha) |S|^1/2 / |Sigma|^1/2
    Coefficients c
    fvec* delta             # (k, VECS): z - m
    fvec* excess            # (k, VECS)
    fvec* w                 # (VECS,): the weights
    fvec* sums              # (n_sums, LANES): of w, w^2, w excess, w rho and w rho rho', by cell


cdef inline fvec position(Py_ssize_t tile, Py_ssize_t v) noexcept nogil:
    return (<fvec*>POSITION)[v] + <float>(tile * TILE)


cdef inline void draw(
    Sampler* s, Py_ssize_t k, Py_ssize_t i, const fvec* u, Py_ssize_t tile
) noexcept nogil:
    """Turn a tile of standard normal points into draws from cell i's mixture, as delta = G'u."""
    cdef Py_ssize_t j, c, v
    cdef fvec total[VECS]
    cdef fvec wide
    cdef fvec* delta = s.delta
    cdef const float* G = s.c.G + i
    for j in range(k):
        for v in range(VECS):
            total[v] = G[(j * k + j) * LANES] * u[j * VECS + v]
        for c in range(j + 1, k):
            for v in range(VECS):
                total[v] = total[v] + G[(c * k + j) * LANES] * u[c * VECS + v]
        for v in range(VECS):
            delta[j * VECS + v] = total[v]
    G = s.c.G_wide
    for v in range(max(s.n_narrow - tile * TILE, 0) // FLOAT_LANES, VECS):
        for j in range(k):
            wide = fsplat(0)
            for c in range(j, k):
                wide = wide + G[(c * k + j) * LANES] * u[c * VECS + v]
            delta[j * VECS + v] = fif_below(
                position(tile, v), fsplat(s.n_narrow), delta[j * VECS + v], wide
            )


cdef inline void weigh(
    Sampler* s, Py_ssize_t k, Py_ssize_t i, Py_ssize_t tile, bint diagonal
) noexcept nogil:
    """Find w = p(y, z) / q(z), up to the cell's constant. delta' omega delta cancels from it."""
    cdef Py_ssize_t j, c, v
    cdef fvec target[VECS]
    cdef fvec narrow[VECS]
    cdef fvec delta, excess, top, wide = fsplat(s.log_wide)
    cdef float slope, rate, shift, D
    for v in range(VECS):
        target[v] = fsplat(0)
        narrow[v] = fsplat(s.log_narrow)
    for j in range(k):
        slope, rate = s.c.slope[j * LANES + i], s.c.rate[j * LANES + i]
        shift, D = s.c.shift[j * LANES + i], s.c.D[(j * k + j) * LANES + i]
        for v in range(VECS):
            delta = s.delta[j * VECS + v]
            excess = rate * fexp_excess(delta + shift)
            s.excess[j * VECS + v] = excess
            target[v] = target[v] + slope * delta - excess
            narrow[v] = narrow[v] - D * delta * delta
    if not diagonal:
        for j in range(k):
            for c in range(j):
                D = s.c.D[(j * k + c) * LANES + i]
                for v in range(VECS):
                    narrow[v] = narrow[v] - D * s.delta[j * VECS + v] * s.delta[c * VECS + v]
    for v in range(VECS):
        top = fvmax(narrow[v], wide)
        target[v] = target[v] - top
        narrow[v] = fsplat(1) + fexp(fvmin(narrow[v], wide) - top)
    for v in range(VECS):
        # Tiny weights become zero, as such a particle's rate may be huge.
        s.w[v] = fif_below(target[v], fsplat(-60), fsplat(0), fexp(target[v]) / narrow[v])
    if (tile + 1) * TILE > s.n:
        for v in range(VECS):
            s.w[v] = fif_below(position(tile, v), fsplat(s.n), s.w[v], fsplat(0))


cdef inline void accumulate(Sampler* s, Py_ssize_t k, Py_ssize_t i, bint control) noexcept nogil:
    """Add a tile to the sums.

    With the control variate, rho is (W - lambda(m)) delta - excess and the first moments are of
    delta. Without it, rho is delta and they are of the excess.
    """
    cdef Py_ssize_t j, c, v
    cdef fvec w[VECS]
    cdef fvec weighted[VECS]
    cdef fvec first, second
    cdef fvec* rho = s.excess if control else s.delta
    cdef fvec* other = s.delta if control else s.excess
    cdef fvec* sums = s.sums + i
    cdef fvec* products = sums + (2 + 2 * k) * LANES
    cdef float lean
    first, second = sums[0], sums[LANES]
    for v in range(VECS):
        w[v] = s.w[v]
        first = first + w[v]
        second = second + w[v] * w[v]
    sums[0], sums[LANES] = first, second
    for j in range(k):
        if control:
            lean = s.c.lean[j * LANES + i]
            for v in range(VECS):
                rho[j * VECS + v] = lean * other[j * VECS + v] - rho[j * VECS + v]
        first, second = sums[(2 + j) * LANES], sums[(2 + k + j) * LANES]
        for v in range(VECS):
            weighted[v] = w[v] * rho[j * VECS + v]
            first = first + w[v] * other[j * VECS + v]
            second = second + weighted[v]
        sums[(2 + j) * LANES], sums[(2 + k + j) * LANES] = first, second
        for c in range(j + 1):
            first = products[c * LANES]
            for v in range(VECS):
                first = first + weighted[v] * rho[c * VECS + v]
            products[c * LANES] = first
        products += (j + 1) * LANES
