/* A vector of doubles as wide as the target allows, with the functions that the kernel needs.
 *
 * GCC and Clang give such vectors the usual arithmetic operators, so the kernel reads as scalar
 * code. Other compilers get a vector of one lane, which is a plain double.
 */
#ifndef PLN_SIMD_H
#define PLN_SIMD_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#if !defined(__GNUC__) || defined(PLN_SCALAR)
#define LANES 1
#elif defined(__AVX512F__)
#define LANES 8
#define X86(name) _mm512_##name
#elif defined(__AVX2__)
#define LANES 4
#define X86(name) _mm256_##name
#elif defined(__SSE2__)
#define LANES 2
#define X86(name) _mm_##name
#else
#define LANES 2
#endif

/* FLATTEN marks a function whose callees are all inlined, so that a constant k reaches their loops. */
#ifdef __GNUC__
#define FLATTEN __attribute__((flatten))
#define prefetch __builtin_prefetch
#else
#define FLATTEN
#define prefetch(address) ((void)0)
#endif

#if LANES == 1
typedef double vec;
typedef uint64_t vec_bits;
#define BELOW(a, b) ((vec_bits)0 - ((a) < (b)))
#else
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8)));
typedef uint64_t vec_bits __attribute__((vector_size(8 * LANES), aligned(8)));
#define BELOW(a, b) ((vec_bits)((a) < (b)))
#endif

static inline vec_bits to_bits(vec x) { vec_bits b; memcpy(&b, &x, sizeof b); return b; }
static inline vec from_bits(vec_bits b) { vec x; memcpy(&x, &b, sizeof x); return x; }
static inline vec splat(double x) { vec zero = {0}; return x - zero; }

/* a < b ? yes : no, lane by lane. */
static inline vec if_below(vec a, vec b, vec yes, vec no) {
    vec_bits mask = BELOW(a, b);
    return from_bits((mask & to_bits(yes)) | (~mask & to_bits(no)));
}

#ifdef X86
#include <immintrin.h>
static inline vec vmin(vec a, vec b) { return X86(min_pd)(a, b); }
static inline vec vmax(vec a, vec b) { return X86(max_pd)(a, b); }
static inline vec vsqrt(vec x) { return X86(sqrt_pd)(x); }
#else
static inline vec vmin(vec a, vec b) { return if_below(a, b, a, b); }
static inline vec vmax(vec a, vec b) { return if_below(b, a, a, b); }
static inline vec vsqrt(vec x) {
    double lane[LANES];
    memcpy(lane, &x, sizeof x);
    for (int i = 0; i < LANES; i++) lane[i] = sqrt(lane[i]);
    memcpy(&x, lane, sizeof x);
    return x;
}
#endif

static inline double vsum(vec x) {
#if LANES == 1
    return x;
#elif LANES == 2
    return x[0] + x[1];
#elif LANES == 4
    return (x[0] + x[2]) + (x[1] + x[3]);
#else
    return _mm512_reduce_add_pd(x);
#endif
}

#define LOG_2 0.6931471805599453

/* Return r for x = k log 2 + r, and set k in the place of an exponent. The argument is clamped to
 * +-300, so that a product of two exponentials is neither infinite nor denormal. */
static inline vec reduced(vec x, vec_bits *k) {
    const double shifter = 6755399441055744.0; /* 1.5 * 2^52: adding it rounds to an integer */
    x = vmin(vmax(x, splat(-300)), splat(300));
    vec shifted = x * (1 / LOG_2) + shifter;
    *k = to_bits(shifted) << 52;
    return x - (shifted - shifter) * LOG_2;
}

/* Taylor's series for 2^k exp(r), in pairs of terms that do not wait for each other. */
static inline vec exp_series(vec r, vec_bits k) {
    vec q = r * r;
    vec high = (r * (1. / 5040) + 1. / 720) * q + (r * (1. / 120) + 1. / 24);
    vec s = (high * q + (r * (1. / 6) + 0.5)) * q + (r + 1);
    return from_bits(to_bits(s) + k);
}

/* exp(x) to a relative 1e-8, and to rounding near zero, where large counts need it. */
static inline vec vexp(vec x) {
    vec_bits k;
    vec r = reduced(x, &k);
    return exp_series(r, k);
}

/* The same for up to 64 vectors, in place. A processor overlaps two short loops better than one. */
static inline void exponentiate(vec *x, int count) {
    vec_bits k[64];
    for (int i = 0; i < count; i++) x[i] = reduced(x[i], k + i);
    for (int i = 0; i < count; i++) x[i] = exp_series(x[i], k[i]);
}

/* exp(x) - less to a relative 1e-13, where less is 0 or 1. */
static inline vec vexp_less(vec x, double less) {
    vec_bits k;
    vec r = reduced(x, &k), q = r * r, scale = from_bits(to_bits(splat(1)) + k);
    vec s = (r * (1. / 39916800) + 1. / 3628800) * q + (r * (1. / 362880) + 1. / 40320);
    s = (s * q + (r * (1. / 5040) + 1. / 720)) * q + (r * (1. / 120) + 1. / 24);
    return ((s * q + (r * (1. / 6) + 0.5)) * q + r) * scale + (scale - less);
}

/* log(x) for positive normal x, to 1e-13: x = 2^e m with m near one, and log m = 2 atanh(r). */
static inline vec vlog(vec x) {
    vec_bits biased = (to_bits(x) + (0x3ff0000000000000 - 0x3fe6a09e667f3bcd)) >> 52;
    vec m = from_bits(to_bits(x) - ((biased - 1023) << 52));
    vec e = from_bits(biased | 0x4330000000000000) - (4503599627370496.0 + 1023);
    vec r = (m - 1) / (m + 1), q = r * r;
    vec s = (((q * (1. / 15) + 1. / 13) * q + 1. / 11) * q + 1. / 9) * q + 1. / 7;
    return e * LOG_2 + 2 * r * (((s * q + 1. / 5) * q + 1. / 3) * q + 1);
}

/* The most lanes that this processor, and its operating system, can run. */
static inline int cpu_lanes(void) {
#if defined(__GNUC__) && defined(__x86_64__)
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? 8 : 4;
#endif
    return 2;
}

#endif
