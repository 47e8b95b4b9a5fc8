/* Vector types and the few primitives that differ between instruction sets.
 *
 * `vd` holds LANES doubles and `vf` twice as many floats. They are GCC/Clang vector types, so the
 * Cython kernels write arithmetic on them as they would on scalars.
 */
#ifndef NGME_SIMD_H
#define NGME_SIMD_H

#include <math.h>
#include <stdint.h>
#if defined(__SSE2__)
#include <immintrin.h>
#endif

#if defined(__AVX512DQ__)
#define LANES 8
#elif defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif

#define PRIMITIVE static inline __attribute__((always_inline))
#define EACH(i, n) for (int i = 0; i < (n); i++)

typedef double vd __attribute__((vector_size(8 * LANES)));
typedef float vf __attribute__((vector_size(8 * LANES)));
typedef uint64_t vu __attribute__((vector_size(8 * LANES)));
typedef int32_t vi __attribute__((vector_size(8 * LANES)));
typedef uint32_t vw __attribute__((vector_size(8 * LANES)));

PRIMITIVE vd splat(double x) { return x - (vd){0}; }
PRIMITIVE vf splatf(float x) { return x - (vf){0}; }
PRIMITIVE vd vabs(vd x) { return (vd)((vu)x & 0x7fffffffffffffffULL); }
PRIMITIVE vf vabsf(vf x) { return (vf)((vi)x & 0x7fffffff); }

/* if_less(a, b, x, y) is a < b ? x : y in each lane, and so y where a or b is NaN. */
#if LANES == 8

PRIMITIVE vd if_less(vd a, vd b, vd x, vd y) {
    return _mm512_mask_blend_pd(_mm512_cmp_pd_mask(a, b, _CMP_LT_OQ), y, x);
}
PRIMITIVE vf if_lessf(vf a, vf b, vf x, vf y) {
    return _mm512_mask_blend_ps(_mm512_cmp_ps_mask(a, b, _CMP_LT_OQ), y, x);
}
PRIMITIVE int any_less(vd a, vd b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ) != 0; }
PRIMITIVE int any_lessf(vf a, vf b) { return _mm512_cmp_ps_mask(a, b, _CMP_LT_OQ) != 0; }
PRIMITIVE vd vmin(vd a, vd b) { return _mm512_min_pd(a, b); }
PRIMITIVE vd vmax(vd a, vd b) { return _mm512_max_pd(a, b); }
PRIMITIVE vf vmaxf(vf a, vf b) { return _mm512_max_ps(a, b); }
PRIMITIVE vd vsqrt(vd x) { return _mm512_sqrt_pd(x); }
PRIMITIVE vf vsqrtf(vf x) { return _mm512_sqrt_ps(x); }
PRIMITIVE vf rcp_guess(vf x) { return _mm512_rcp14_ps(x); }
PRIMITIVE vf rsqrt_guess(vf x) { return _mm512_rsqrt14_ps(x); }
PRIMITIVE vf narrow(vd a, vd b) {
    return _mm512_insertf32x8(_mm512_castps256_ps512(_mm512_cvtpd_ps(a)), _mm512_cvtpd_ps(b), 1);
}
PRIMITIVE vd first_half(vf x) { return _mm512_cvtps_pd(_mm512_castps512_ps256(x)); }
PRIMITIVE vd second_half(vf x) { return _mm512_cvtps_pd(_mm512_extractf32x8_ps(x, 1)); }

#elif LANES == 4

PRIMITIVE vd if_less(vd a, vd b, vd x, vd y) {
    return _mm256_blendv_pd(y, x, _mm256_cmp_pd(a, b, _CMP_LT_OQ));
}
PRIMITIVE vf if_lessf(vf a, vf b, vf x, vf y) {
    return _mm256_blendv_ps(y, x, _mm256_cmp_ps(a, b, _CMP_LT_OQ));
}
PRIMITIVE int any_less(vd a, vd b) { return _mm256_movemask_pd(_mm256_cmp_pd(a, b, _CMP_LT_OQ)); }
PRIMITIVE int any_lessf(vf a, vf b) { return _mm256_movemask_ps(_mm256_cmp_ps(a, b, _CMP_LT_OQ)) != 0; }
PRIMITIVE vd vmin(vd a, vd b) { return _mm256_min_pd(a, b); }
PRIMITIVE vd vmax(vd a, vd b) { return _mm256_max_pd(a, b); }
PRIMITIVE vf vmaxf(vf a, vf b) { return _mm256_max_ps(a, b); }
PRIMITIVE vd vsqrt(vd x) { return _mm256_sqrt_pd(x); }
PRIMITIVE vf vsqrtf(vf x) { return _mm256_sqrt_ps(x); }
PRIMITIVE vf rcp_guess(vf x) { return _mm256_rcp_ps(x); }
PRIMITIVE vf rsqrt_guess(vf x) { return _mm256_rsqrt_ps(x); }
PRIMITIVE vf narrow(vd a, vd b) {
    return _mm256_insertf128_ps(_mm256_castps128_ps256(_mm256_cvtpd_ps(a)), _mm256_cvtpd_ps(b), 1);
}
PRIMITIVE vd first_half(vf x) { return _mm256_cvtps_pd(_mm256_castps256_ps128(x)); }
PRIMITIVE vd second_half(vf x) { return _mm256_cvtps_pd(_mm256_extractf128_ps(x, 1)); }

#else

PRIMITIVE vd if_less(vd a, vd b, vd x, vd y) {
    vu mask = (vu)(a < b);
    return (vd)(((vu)x & mask) | ((vu)y & ~mask));
}
PRIMITIVE vf if_lessf(vf a, vf b, vf x, vf y) {
    vi mask = a < b;
    return (vf)(((vi)x & mask) | ((vi)y & ~mask));
}
PRIMITIVE int any_less(vd a, vd b) { return a[0] < b[0] || a[1] < b[1]; }
PRIMITIVE int any_lessf(vf a, vf b) { return a[0] < b[0] || a[1] < b[1] || a[2] < b[2] || a[3] < b[3]; }
PRIMITIVE vd vmin(vd a, vd b) { return if_less(a, b, a, b); }
PRIMITIVE vd vmax(vd a, vd b) { return if_less(b, a, a, b); }
PRIMITIVE vf vmaxf(vf a, vf b) { return if_lessf(b, a, a, b); }
PRIMITIVE vd vsqrt(vd x) { return (vd){sqrt(x[0]), sqrt(x[1])}; }
PRIMITIVE vf vsqrtf(vf x) { return (vf){sqrtf(x[0]), sqrtf(x[1]), sqrtf(x[2]), sqrtf(x[3])}; }
PRIMITIVE vf rcp_guess(vf x) { return 1.0f / x; }
PRIMITIVE vf rsqrt_guess(vf x) { return 1.0f / vsqrtf(x); }
PRIMITIVE vf narrow(vd a, vd b) { return (vf){(float)a[0], (float)a[1], (float)b[0], (float)b[1]}; }
PRIMITIVE vd first_half(vf x) { return (vd){x[0], x[1]}; }
PRIMITIVE vd second_half(vf x) { return (vd){x[2], x[3]}; }

#endif

PRIMITIVE vd rcp(vd x) { return 1.0 / x; }
PRIMITIVE vf ratiof(vf x, vf y) { return x / y; }

PRIMITIVE vu rotate_24(vu x) {
#if LANES == 4
    const uint64_t low = 0x0403020100070605, high = low + 0x0808080808080808;
    return (vu)_mm256_shuffle_epi8((__m256i)x, (__m256i)(vu){low, high, low, high});
#else
    return (x << 24) | (x >> 40);
#endif
}

/* 1/x and 1/sqrt(x) to single precision, for positive normal x: a guess and one Newton step. */
PRIMITIVE vf rcpf(vf x) {
    vf y = rcp_guess(x);
    return y + y * (1.0f - x * y);
}
PRIMITIVE vf rsqrtf(vf x) {
    vf y = rsqrt_guess(x);
    return y * (1.5f - (0.5f * x * y) * y);
}

PRIMITIVE double lane_sum(vd x) {
    double total = 0;
    EACH(i, LANES) total += x[i];
    return total;
}
PRIMITIVE double lane_max(vd x) {
    double top = x[0];
    EACH(i, LANES) top = x[i] > top ? x[i] : top;
    return top;
}

/* The even lanes, each followed by its negative. */
PRIMITIVE vd mirrored(vd x) {
    vd out;
    EACH(i, LANES) out[i] = x[i & ~1];
    EACH(i, LANES) x[i] = i & 1 ? -1.0 : 1.0;
    return out * x;
}

/* Entry i of each lane's own array. */
PRIMITIVE vd gather(const double *const *from, int i) {
#if LANES == 8
    return (vd){from[0][i], from[1][i], from[2][i], from[3][i], from[4][i], from[5][i], from[6][i], from[7][i]};
#elif LANES == 4
    return (vd){from[0][i], from[1][i], from[2][i], from[3][i]};
#else
    return (vd){from[0][i], from[1][i]};
#endif
}

PRIMITIVE void prefetch(const void *start, int64_t bytes) {
    for (int64_t i = 0; i < bytes; i += 64) __builtin_prefetch((const char *)start + i, 0, 2);
}

/* A loop count that the compiler cannot bound. It would unroll a short loop, and overflow the instruction cache. */
PRIMITIVE int64_t opaque(int64_t n) {
    __asm__("" : "+r"(n));
    return n;
}

/* Subnormal numbers cost a hundred cycles each and carry nothing that the samplers need. */
#if defined(__SSE2__)
PRIMITIVE unsigned flush_subnormals(void) {
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | 0x8040);
    return mode;
}
PRIMITIVE void restore_subnormals(unsigned mode) { _mm_setcsr(mode); }
#else
PRIMITIVE unsigned flush_subnormals(void) { return 0; }
PRIMITIVE void restore_subnormals(unsigned mode) { (void)mode; }
#endif

/* The next piece of work from a counter that threads share. */
PRIMITIVE int64_t take_ticket(int64_t *counter) {
    return __atomic_fetch_add(counter, 1, __ATOMIC_RELAXED);
}

#endif
