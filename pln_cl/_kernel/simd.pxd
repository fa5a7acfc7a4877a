cdef extern from "simd.h" nogil:
    # Cython takes a vec for a double and writes ordinary arithmetic, which C applies to each lane.
    ctypedef double vec
    enum: LANES

    vec splat(double x)
    vec if_below(vec a, vec b, vec yes, vec no)
    vec vmin(vec a, vec b)
    vec vmax(vec a, vec b)
    vec vsqrt(vec x)
    vec vexp(vec x)
    vec vexp_less(vec x, double less)
    void exponentiate(vec* x, int count)
    vec vlog(vec x)
    double vsum(vec x)
    void prefetch(const void* address)
    int cpu_lanes()


cdef extern from "single.h" nogil:
    # Cython writes a number as a double, which C refuses beside an fvec: wrap it in fsplat.
    ctypedef float fvec
    enum: FLOAT_LANES

    fvec fsplat(float x)
    fvec fif_below(fvec a, fvec b, fvec yes, fvec no)
    fvec fvmin(fvec a, fvec b)
    fvec fvmax(fvec a, fvec b)
    fvec fexp(fvec x)
    fvec fexp_excess(fvec x)
    void narrow_to(float* out, vec x)
    vec sum_each(const fvec* x)
    unsigned flush_denormals()
    void restore_denormals(unsigned before)
