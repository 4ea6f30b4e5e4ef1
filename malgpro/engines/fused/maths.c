/* Pointwise operations on vectors of paths: v_name in float64, and f_name in float32. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(__AVX512DQ__) && defined(__AVX512VL__)
#define WIDTH 8
#define VECTOR_MATHS(kinds, name) _ZGVeN8##kinds##_##name
#define EVERY_SECOND(i) i, i + 2, i + 4, i + 6, i + 8, i + 10, i + 12, i + 14
#else
#define WIDTH 4
#define VECTOR_MATHS(kinds, name) _ZGVdN4##kinds##_##name
#define EVERY_SECOND(i) i, i + 2, i + 4, i + 6
#endif
#define INLINE static inline __attribute__((always_inline))
#define EACH(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < (count); i++)

typedef double vec __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef float narrow __attribute__((vector_size(8 * WIDTH), aligned(4), may_alias)); /* 2 WIDTH paths */
typedef float half __attribute__((vector_size(4 * WIDTH), aligned(4), may_alias));   /* WIDTH paths */
typedef int64_t v_bits __attribute__((vector_size(8 * WIDTH)));
typedef int32_t f_bits __attribute__((vector_size(8 * WIDTH)));

INLINE vec v_splat(double x) { return x - (vec){0}; }
INLINE narrow f_splat(float x) { return x - (narrow){0}; }
INLINE half shorten(vec x) { return __builtin_convertvector(x, half); }
#ifdef __AVX__ /* GCC would convert each half apart. */
INLINE vec widen(half x) { vec wide; __asm__("vcvtps2pd %1, %0" : "=v"(wide) : "vm"(x)); return wide; }
#else
INLINE vec widen(half x) { return __builtin_convertvector(x, vec); }
#endif

#define COMPARISON(p, type, name, op) \
    INLINE type p##_##name(type a, type b) { return (type)((p##_bits)(a op b) & (p##_bits)p##_splat(1)); }
#define LOGIC(p, type) \
    INLINE type p##_choose(p##_bits mask, type yes, type no) { return (type)((mask & (p##_bits)yes) | (~mask & (p##_bits)no)); } \
    INLINE type p##_where(type condition, type yes, type no) { return p##_choose((p##_bits)(condition != 0), yes, no); } \
    COMPARISON(p, type, lt, <) COMPARISON(p, type, le, <=) COMPARISON(p, type, eq, ==) COMPARISON(p, type, ne, !=)
LOGIC(v, vec) LOGIC(f, narrow)

#define BY_LANE(name) INLINE vec v_##name(vec x) { vec y; EACH(i, WIDTH) y[i] = name(x[i]); return y; }
#define BY_LANE_2(name) INLINE vec v_##name(vec a, vec b) { vec y; EACH(i, WIDTH) y[i] = name(a[i], b[i]); return y; }
/* glibc's vector maths is called by name, because compilers only use it under -ffast-math. */
#define BY_VECTOR(name) \
    __attribute__((const)) vec VECTOR_MATHS(v, name)(vec); \
    INLINE vec v_##name(vec x) { return VECTOR_MATHS(v, name)(x); }

#if defined(LIBMVEC) && defined(__AVX2__) && __GLIBC_MINOR__ >= 22
#define OLD_MATHS BY_VECTOR
#define v_pow VECTOR_MATHS(vv, pow)
vec v_pow(vec, vec);
#else
#define OLD_MATHS BY_LANE
BY_LANE_2(pow)
#endif
#if defined(LIBMVEC) && defined(__AVX2__) && __GLIBC_MINOR__ >= 35
#define NEW_MATHS BY_VECTOR
#else
#define NEW_MATHS BY_LANE
#endif
#ifdef __AVX__
INLINE vec v_sqrt(vec x) { __asm__("vsqrtpd %0, %0" : "+v"(x)); return x; }
#else
BY_LANE(sqrt)
#endif
INLINE vec v_fabs(vec x) { return (vec)((v_bits)x & INT64_MAX); }
BY_LANE(floor) BY_LANE(ceil) BY_LANE(trunc) BY_LANE(rint) BY_LANE_2(atan2)
BY_LANE(exp2) BY_LANE(log2) BY_LANE(log10) BY_LANE_2(hypot)
#define v_round v_rint
INLINE vec v_float32(vec x) { return widen(shorten(x)); }

/* A product that the compiler cannot fuse with the sum that follows it. */
#ifdef __AVX__
INLINE vec v_unfused(vec x) { __asm__("" : "+v"(x)); return x; }
#else
INLINE vec v_unfused(vec x) { __asm__("" : "+m"(x)); return x; }
#endif

/* The rest is exact if the rounded quotient has the right whole part, and the library's slow loop is then not needed. */
INLINE double rest(double a, double b) {
#ifdef __FMA__
    const double guess = fma(-trunc(a / b), b, a);
    if (fabs(guess) < fabs(b) && (guess < 0) == (a < 0)) return guess;
#endif
    return fmod(a, b);
}
BY_LANE_2(rest)
#define v_fmod v_rest

/* A minimax rational function, whose relative error of 1e-8 is below float32's. Beyond 8.5, tanh rounds to 1. */
#define QUARTIC(q, c1, c2, c3, c4) (1 + q * (c1 + q * (c2 + q * (c3 + q * c4))))
INLINE narrow f_within(narrow x, narrow end) {
#ifdef __AVX__
    __asm__("vmaxps %0, %1, %0" : "+v"(x) : "v"(-end));
    __asm__("vminps %0, %1, %0" : "+v"(x) : "v"(end));
    return x;
#else
    return f_choose((f_bits)(x > end), end, f_choose((f_bits)(x < -end), -end, x));
#endif
}
INLINE narrow f_tanh(narrow x) {
    x = f_within(x, f_splat(8.5f));
    const narrow q = x * x;
    return f_within(x * QUARTIC(q, 0.134158597f, 0.00353707884f, 2.12993891e-5f, 1.43330308e-8f)
                      / QUARTIC(q, 0.46749186f, 0.0260344922f, 3.35377286e-4f, 8.17189092e-7f), f_splat(1));
}
