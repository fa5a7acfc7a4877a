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
    vec vlog(vec x)
    double vsum(vec x)
    void prefetch(const double* address)
    int cpu_lanes()
