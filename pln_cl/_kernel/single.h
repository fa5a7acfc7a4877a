/* A vector of floats as wide as simd.h's vector of doubles, for the particles.
 *
 * A particle's weight needs far fewer digits than a float has, and twice as many fit in a register.
 */
#ifndef PLN_SINGLE_H
#define PLN_SINGLE_H

#include "simd.h"

#if LANES == 1
#define FLOAT_LANES 1
typedef float fvec;
typedef uint32_t fvec_bits;
#define FLOAT_BELOW(a, b) ((fvec_bits)0 - ((a) < (b)))
#else
#define FLOAT_LANES (2 * LANES)
typedef float fvec __attribute__((vector_size(8 * LANES), aligned(4)));
typedef uint32_t fvec_bits __attribute__((vector_size(8 * LANES), aligned(4)));
typedef float narrowed __attribute__((vector_size(4 * LANES), aligned(4)));
#define FLOAT_BELOW(a, b) ((fvec_bits)((a) < (b)))
#endif

static inline fvec_bits fbits(fvec x) { fvec_bits b; memcpy(&b, &x, sizeof b); return b; }
static inline fvec unbits(fvec_bits b) { fvec x; memcpy(&x, &b, sizeof x); return x; }
static inline fvec fsplat(float x) { fvec zero = {0}; return x - zero; }

/* a < b ? yes : no, lane by lane. */
static inline fvec fif_below(fvec a, fvec b, fvec yes, fvec no) {
    fvec_bits mask = FLOAT_BELOW(a, b);
    return unbits((mask & fbits(yes)) | (~mask & fbits(no)));
}

#ifdef X86
static inline fvec fvmin(fvec a, fvec b) { return X86(min_ps)(a, b); }
static inline fvec fvmax(fvec a, fvec b) { return X86(max_ps)(a, b); }
#else
static inline fvec fvmin(fvec a, fvec b) { return fif_below(a, b, a, b); }
static inline fvec fvmax(fvec a, fvec b) { return fif_below(b, a, a, b); }
#endif

/* Write the lanes of x as LANES floats. */
static inline void narrow_to(float *out, vec x) {
#if LANES == 1
    *out = (float)x;
#else
    *(narrowed *)out = __builtin_convertvector(x, narrowed);
#endif
}

/* The vec whose lane i is the sum of the lanes of x[i]. */
static inline vec sum_each(const fvec *x) {
#if LANES == 4
    __m256 sums = _mm256_hadd_ps(_mm256_hadd_ps(x[0], x[1]), _mm256_hadd_ps(x[2], x[3]));
    return _mm256_cvtps_pd(_mm256_castps256_ps128(sums) + _mm256_extractf128_ps(sums, 1));
#elif LANES == 1
    return *x;
#else
    vec sums = splat(0);
    for (int i = 0; i < LANES; i++) {
        narrowed halves[2];
        memcpy(halves, x + i, sizeof halves);
        sums[i] = vsum(__builtin_convertvector(halves[0] + halves[1], vec));
    }
    return sums;
#endif
}

/* The parts of exp(x) = scale (1 + r + bend), good to a relative 2e-7. x is clamped to
 * [-80, 50], which leaves room to multiply the result by any count. */
typedef struct { fvec scale, r, bend; } exp_parts;

static inline exp_parts split_exp(fvec x) {
    const float shifter = 12582912.f + 127; /* 1.5 * 2^23 rounds to an integer; 127 is the bias */
    exp_parts parts;
    x = fvmin(fvmax(x, fsplat(-80)), fsplat(50));
    fvec shifted = x * (float)(1 / LOG_2) + shifter;
    fvec r = x - (shifted - shifter) * (float)LOG_2;
    parts.scale = unbits(fbits(shifted) << 23);
    parts.r = r;
    parts.bend = (r * r) * (((r * 0.00835720f + 0.04183380f) * r + 0.16666631f) * r + 0.49999749f);
    return parts;
}

static inline fvec fexp(fvec x) {
    exp_parts e = split_exp(x);
    return e.scale * (e.r + e.bend) + e.scale;
}

/* exp(x) - 1 - x, with its relative accuracy kept near zero, where large counts need it. */
static inline fvec fexp_excess(fvec x) {
    exp_parts e = split_exp(x);
    return e.scale * e.bend + ((e.scale - 1.f) * (e.r + 1.f) + (e.r - x));
}

/* Products of tiny rates and weights underflow, and x86 is slow with denormals unless told to take
 * them for zero. The setting is the thread's own. */
#ifdef X86
static inline unsigned flush_denormals(void) {
    unsigned before = _mm_getcsr();
    _mm_setcsr(before | _MM_FLUSH_ZERO_ON);
    return before;
}
static inline void restore_denormals(unsigned before) { _mm_setcsr(before); }
#else
static inline unsigned flush_denormals(void) { return 0; }
static inline void restore_denormals(unsigned before) { (void)before; }
#endif

#endif
