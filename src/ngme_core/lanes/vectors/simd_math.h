/* Elementary functions and random numbers on the vectors of simd.h.
 * Long polynomials run as their even and odd halves, which halves the chain of dependent steps.
 */
#ifndef NGME_SIMD_MATH_H
#define NGME_SIMD_MATH_H

#include "simd.h"

#define LN2 0.6931471805599453

/* log x for positive normal x, from x = 2^e m and the series of 2 atanh((m - 1) / (m + 1)). */
PRIMITIVE vd vlog(vd x) {
    vu bits = (vu)x + (0x3ff0000000000000ULL - 0x3fe6a09e667f3bcdULL);
    vd e = (vd)((bits >> 52) | 0x4330000000000000ULL) - (4503599627370496.0 + 1023.0);
    vd m = (vd)((bits & 0x000fffffffffffffULL) + 0x3fe6a09e667f3bcdULL);
    vd s = (m - 1.0) / (m + 1.0), z = s * s, zz = z * z, odd = splat(2.0 / 19), even = splat(2.0 / 17);
    EACH(i, 4) {
        odd = odd * zz + 2.0 / (15 - 4 * i);
        even = even * zz + 2.0 / (13 - 4 * i);
    }
    vd p = even + z * odd;
    return e * LN2 + s * p + 0.0 * x; /* the last term passes NaN on */
}

/* exp x with x clamped to the normal range, from 2^n times a Taylor series. */
PRIMITIVE vd vexp(vd x) {
    static const double term[] = {1.0 / 479001600, 1.0 / 39916800, 1.0 / 3628800, 1.0 / 362880,
        1.0 / 40320, 1.0 / 5040, 1.0 / 720, 1.0 / 120, 1.0 / 24, 1.0 / 6, 0.5, 1.0, 1.0};
    const double round = 6755399441055744.0;
    x = vmin(splat(709.0), vmax(splat(-708.0), x));
    vd shifted = x * (1 / LN2) + round, n = shifted - round;
    vd r = (x - n * 0.693147180369123816490) - n * 1.90821492927058770002e-10, p = splat(term[0]);
    vd rr = r * r, odd = splat(term[1]);
    EACH(i, 6) p = p * rr + term[2 * i + 2];
    EACH(i, 5) odd = odd * rr + term[2 * i + 3];
    return (p + r * odd) * (vd)(((vu)shifted + 1023) << 52);
}

/* sin x on [-pi / 2, pi / 2], from its Taylor series. */
PRIMITIVE vd vsin(vd x) {
    static const double term[] = {-1.0 / 121645100408832000.0, 1.0 / 355687428096000, -1.0 / 1307674368000,
        1.0 / 6227020800, -1.0 / 39916800, 1.0 / 362880, -1.0 / 5040, 1.0 / 120, -1.0 / 6, 1.0};
    vd z = x * x, zz = z * z, odd = splat(term[0]), even = splat(term[1]);
    EACH(i, 4) {
        odd = odd * zz + term[2 * i + 2];
        even = even * zz + term[2 * i + 3];
    }
    return x * (even + z * odd);
}

/* The single-precision polynomials below are Chebyshev interpolants or minimax fits, good to 2e-7. */
PRIMITIVE vf vlogf(vf x) {
    static const float c[] = {-0.0989535074f, 0.161262479f, -0.172782061f, 0.199133479f,
        -0.24968907f, 0.33334606f, -0.500003751f, 1.0f};
    vi bits = (vi)x + (0x3f800000 - 0x3f3504f3);
    vf e = __builtin_convertvector((bits >> 23) - 127, vf);
    vf f = (vf)((bits & 0x007fffff) + 0x3f3504f3) - 1.0f, ff = f * f;
    vf even = splatf(c[0]), odd = splatf(c[1]);
    EACH(i, 3) {
        even = even * ff + c[2 * i + 2];
        odd = odd * ff + c[2 * i + 3];
    }
    return e * (float)LN2 + ff * even + f * odd;
}

/* exp x for x at most 88; exp(-87) stands for anything smaller. */
PRIMITIVE vf vexpf(vf x) {
    static const float c[] = {0.0082903159f, 0.0418979293f, 0.166676362f, 0.499991495f, 0.999999707f, 1.0f};
    x = vmaxf(splatf(-87.0f), x);
    vf shifted = x * (float)(1 / LN2) + (12582912.0f + 127.0f), n = shifted - (12582912.0f + 127.0f);
    vf r = (x - n * 0.693359375f) + n * 2.12194440e-4f, p = splatf(c[0]);
    EACH(i, 5) p = p * r + c[i + 1];
    return p * (vf)((vw)shifted << 23);
}

/* sin(pi x / 2) on [-1, 1]. */
PRIMITIVE vf quarter_sine(vf x) {
    static const float c[] = {1.516717e-4f, -4.6741438e-3f, 0.079689918f, -0.64596376f, 1.57079632f};
    vf z = x * x, p = splatf(c[0]);
    EACH(i, 4) p = p * z + c[i + 1];
    return x * p;
}

/* Mills' ratio Phi(-x) / phi(x) for x >= 0, from t = 1 / (1 + x / 4). */
PRIMITIVE vf mills(vf t) {
    static const float c[] = {-0.0010737614f, 0.0557810094f, -0.217516451f, 0.258744584f,
        -0.094160644f, 0.166504614f, 0.145920704f, 0.204849487f, 0.234261753f, 0.250002867f,
        0.249999988f};
    vf tt = t * t, even = splatf(c[0]), odd = splatf(c[1]);
    EACH(i, 5) even = even * tt + c[2 * i + 2];
    EACH(i, 4) odd = odd * tt + c[2 * i + 3];
    return t * even + tt * odd;
}

/* phi(x) and Mills' ratio at half of the cost, for x >= 0: exact at 0, and within a relative 4e-4 elsewhere.
 * phi is 0 from x = 13.3 on.
 */
PRIMITIVE vf rough_phi(vf x) {
    static const float c[] = {0.02194539f, 0.09662819f, 0.27657987f, 0.39894228f};
    vf power = (x * (float)(-0.5 / LN2)) * x, shifted = vmaxf(power, splatf(-127.0f)) + (12582912.0f + 127.0f);
    vf r = vmaxf(power - (shifted - (12582912.0f + 127.0f)), splatf(-1.0f)), p = splatf(c[0]);
    EACH(i, 3) p = p * r + c[i + 1];
    return p * (vf)((vw)shifted << 23);
}
PRIMITIVE vf rough_mills(vf x) {
    static const float c[] = {-4.96236644f, 4.85395861f, 1.81504621f, 1.00591132f};
    vf t = 1.0f / (2.0f + x), p = splatf(c[0]);
    EACH(i, 3) p = p * t + c[i + 1];
    return p * t;
}

/* One SFC64 generator (Doty-Humphrey; also in NumPy) in each lane, seeded by SplitMix64. */
typedef struct { vu a, b, c, count; } Rng;

PRIMITIVE uint64_t split_mix(uint64_t *state) {
    uint64_t z = (*state += 0x9e3779b97f4a7c15ULL);
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9ULL;
    z = (z ^ (z >> 27)) * 0x94d049bb133111ebULL;
    return z ^ (z >> 31);
}

PRIMITIVE void seed_lane(Rng *rng, int lane, uint64_t key, uint64_t stream) {
    uint64_t state = split_mix(&key) ^ stream;
    state = split_mix(&state);
    rng->a[lane] = split_mix(&state);
    rng->b[lane] = split_mix(&state);
    rng->c[lane] = split_mix(&state);
    rng->count[lane] = 1;
}

PRIMITIVE vu random_bits(Rng *rng) {
    vu out = rng->a + rng->b + rng->count;
    rng->count += 1;
    rng->a = rng->b ^ (rng->b >> 11);
    rng->b = rng->c + (rng->c << 3);
    rng->c = rotate_24(rng->c) + out;
    return out;
}

/* Uniform on (0, 1), and in single precision on (0, 1] with steps of 2^-31 near zero. */
PRIMITIVE vd uniform(Rng *rng) {
    return (vd)((random_bits(rng) >> 12) | 0x3ff0000000000000ULL) - (1.0 - 0x1p-53);
}
PRIMITIVE vf uniformf(Rng *rng) {
    vi bits = (vi)random_bits(rng) & 0x7fffffff;
    return __builtin_convertvector(bits, vf) * 0x1p-31f + 0x1p-32f;
}

/* Two uniforms with steps of 2^-16, for uses in which no small probability matters. */
PRIMITIVE void coarse_pair(Rng *rng, vf *x, vf *y) {
    vi bits = (vi)random_bits(rng);
    *x = __builtin_convertvector(bits & 0xffff, vf) * 0x1p-16f + 0x1p-17f;
    *y = __builtin_convertvector(bits >> 16, vf) * 0x1p-16f + (0.5f + 0x1p-17f);
}

/* The points shift + i stride, modulo 1, for i = 0, 1, ... Each is uniform if the shift is, and together they are even. */
typedef struct { vw next; uint32_t leap; } Lattice;

PRIMITIVE vf to_uniform(vw bits) { return __builtin_convertvector((vi)(bits >> 1), vf) * 0x1p-31f + 0x1p-32f; }

PRIMITIVE Lattice lattice(Rng *rng, double stride) {
    Lattice points;
    uint32_t shift = (uint32_t)random_bits(rng)[0], step = (uint32_t)(stride * 0x1p32);
    EACH(i, 2 * LANES) points.next[i] = shift + i * step;
    points.leap = 2 * LANES * step;
    return points;
}
PRIMITIVE vf next_points(Lattice *points) {
    points->next += points->leap;
    return to_uniform(points->next);
}

/* Uniforms for lanes that all serve one subject. Each half of the vector has one in every LANES-th of (0, 1]. */
PRIMITIVE vf stratifiedf(Rng *rng) {
    vw bits = (vw)random_bits(rng), lane, second;
    EACH(i, 2 * LANES) lane[i] = i % LANES, second[i] = -(uint32_t)(i >= LANES);
    vw shift = bits[0] + (second & bits[1]), odd = (bits[2] | 1) + (second & (bits[3] << 1));
    return to_uniform(shift + lane * odd * (uint32_t)(0x100000000ULL / LANES));
}

/* Two independent standard Normal vectors, by Box and Muller's transform. */
PRIMITIVE void normal_pair(Rng *rng, vf *x, vf *y) {
    vf radius = vsqrtf(1e-30f - 2.0f * vlogf(uniformf(rng)));
    vi bits = (vi)random_bits(rng);
    vf angle = __builtin_convertvector(bits, vf) * 0x1p-31f;
    *x = radius * quarter_sine(angle);
    *y = (vf)((vi)(radius * quarter_sine(1.0f - vabsf(angle))) ^ (-(bits & 1) & INT32_MIN));
}

#endif
