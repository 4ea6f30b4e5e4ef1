/* The operations that a kernel uses: s_name on a number, and v_name on a vector of paths. */
#include <math.h>

#if defined(__AVX512F__)
#define WIDTH 8
#define VECTOR(arguments, name) _ZGVeN8##arguments##_##name
#elif defined(__AVX2__)
#define WIDTH 4
#define VECTOR(arguments, name) _ZGVdN4##arguments##_##name
#else
#define WIDTH 2
#endif

typedef double vec __attribute__((vector_size(8 * WIDTH), aligned(8)));
typedef float floats __attribute__((vector_size(4 * WIDTH), aligned(4), may_alias));
typedef int64_t bits __attribute__((vector_size(8 * WIDTH)));
#define INLINE static inline __attribute__((always_inline))
#define RARELY(condition) __builtin_expect(condition, 0)
#define EACH(i, count) _Pragma("GCC unroll 128") for (int i = 0; i < (count); i++)

/* A step is written for two vectors side by side, h = 0 and 1, which share their coefficients and fill each other's
   waits. The second is used if a row has room for it. */
#if SHORT && WIDTH < LANES
#define TWINS 2
#define TWIN(...) __VA_ARGS__
#else
#define TWINS 1
#define TWIN(...)
#endif
#define BOTH EACH(h, TWINS)
#define PAIR(first, second) {first TWIN(, second)}
typedef vec pair[TWINS];

INLINE vec splat(double x) { return x - (vec){0}; }
INLINE vec choose(bits mask, vec yes, vec no) { return (vec)((mask & (bits)yes) | (~mask & (bits)no)); }
INLINE vec v_where(vec condition, vec yes, vec no) { return choose((bits)(condition != 0), yes, no); }
INLINE double s_where(double condition, double yes, double no) { return condition != 0 ? yes : no; }

INLINE double sum_of(const pair x) {
    const vec both = x[0] TWIN(+ x[1]);
    double even = both[0], odd = both[1];
    for (int i = 2; i < WIDTH; i += 2) even += both[i], odd += both[i + 1];
    return even + odd;
}

#define COMPARISON(name, op) \
    INLINE double s_##name(double a, double b) { return a op b; } \
    INLINE vec v_##name(vec a, vec b) { return choose((bits)(a op b), splat(1), splat(0)); }
COMPARISON(lt, <) COMPARISON(le, <=) COMPARISON(eq, ==) COMPARISON(ne, !=)

#define BY_LANE(name) \
    INLINE double s_##name(double x) { return name(x); } \
    INLINE vec v_##name(vec x) { vec y; for (int i = 0; i < WIDTH; i++) y[i] = name(x[i]); return y; }
#define BY_LANE_2(name) \
    INLINE double s_##name(double a, double b) { return name(a, b); } \
    INLINE vec v_##name(vec a, vec b) { vec y; for (int i = 0; i < WIDTH; i++) y[i] = name(a[i], b[i]); return y; }
/* glibc's vector maths is called by name, because compilers only use it under -ffast-math. */
#define BY_VECTOR(name) \
    __attribute__((const)) vec VECTOR(v, name)(vec); \
    INLINE double s_##name(double x) { return name(x); } \
    INLINE vec v_##name(vec x) { return VECTOR(v, name)(x); }

#if defined(VECTOR) && defined(__GLIBC__) && __GLIBC_MINOR__ >= 22
#define OLD_MATHS BY_VECTOR
vec VECTOR(vv, pow)(vec, vec);
#define v_pow VECTOR(vv, pow)
#define s_pow pow
#else
#define OLD_MATHS BY_LANE
BY_LANE_2(pow)
#endif
#if defined(VECTOR) && defined(__GLIBC__) && __GLIBC_MINOR__ >= 35
#define NEW_MATHS BY_VECTOR
#else
#define NEW_MATHS BY_LANE
#endif
BY_LANE(sqrt) BY_LANE(fabs) BY_LANE(floor) BY_LANE(ceil) BY_LANE(trunc) BY_LANE_2(atan2)

INLINE vec by_sign(bits sign, vec negative, vec positive) {
#if WIDTH == 4
    return __builtin_ia32_blendvpd256(positive, negative, (vec)sign);
#else
    return choose(sign < 0, negative, positive);
#endif
}

/* A call pushes every vector out of its register, and a step that takes a sine nearly always needs the cosine too. So
   they are inline and share their work, within 2 ulp. π/2 comes in three parts, whose products with n are exact. */
#define QUINTIC(x, c0, c1, c2, c3, c4, c5) (c0 + x * c1 + x * x * (c2 + x * c3 + x * x * (c4 + x * c5)))
INLINE void near_sines(const pair x, pair sine, pair cosine) {
    pair shifted, n, r, q, odd, even; /* The twins take turns, because each line waits for the one before. */
    BOTH shifted[h] = x[h] * 0.6366197723675814 + 0x1.8p52;
    BOTH n[h] = shifted[h] - 0x1.8p52;
    BOTH r[h] = x[h] - n[h] * 0x1.921fb544p0 - n[h] * 0x1.0b4611a6p-34 - n[h] * 0x1.3198a2e037073p-69;
    BOTH q[h] = r[h] * r[h];
    BOTH odd[h] = QUINTIC(q[h], -0.16666666666666666, 0.008333333333330946, -0.0001984126983675497,
                          2.755731610068303e-06, -2.5051131455427946e-08, 1.591810123027412e-10);
    BOTH even[h] = QUINTIC(q[h], 0.041666666666666664, -0.0013888888888887395, 2.4801587298763433e-05,
                           -2.7557317270560326e-07, 2.0876146024689747e-09, -1.1382614868556325e-11);
    BOTH odd[h] = r[h] + r[h] * q[h] * odd[h], even[h] = 1 - 0.5 * q[h] + q[h] * q[h] * even[h];
    BOTH {
        const bits quarter_turn = (bits)shifted[h] << 63, half_turn = (bits)shifted[h] << 62 & INT64_MIN;
        sine[h] = (vec)((bits)by_sign(quarter_turn, even[h], odd[h]) ^ half_turn);
        cosine[h] = (vec)((bits)by_sign(quarter_turn, odd[h], even[h]) ^ (half_turn ^ quarter_turn));
    }
}

INLINE int any(bits mask) {
#if WIDTH == 4
    return __builtin_ia32_movmskpd256((vec)mask);
#else
    typedef int8_t bytes __attribute__((vector_size(WIDTH)));
    const bytes narrow = __builtin_convertvector(mask, bytes);
    uint64_t all = 0;
    __builtin_memcpy(&all, &narrow, WIDTH);
    return all != 0;
#endif
}

#define FAR(x) (x * x > 1e12)
#define FAR_MATHS(name) \
    static __attribute__((noinline, cold, const)) vec far_##name(vec x, vec y) { \
        for (int i = 0; i < WIDTH; i++) y[i] = FAR(x[i]) ? name(x[i]) : y[i]; \
        return y; \
    }
FAR_MATHS(sin) FAR_MATHS(cos)
#define INLINE_SINES \
    INLINE void v_sines(const pair x, pair sine, pair cosine) { \
        near_sines(x, sine, cosine); \
        if (RARELY(any((bits)FAR(x[0]) TWIN(| (bits)FAR(x[1]))))) \
            BOTH sine[h] = far_sin(x[h], sine[h]), cosine[h] = far_cos(x[h], cosine[h]); \
    }
#define CALLED_SINES \
    INLINE void v_sines(const pair x, pair sine, pair cosine) { BOTH sine[h] = v_sin(x[h]), cosine[h] = v_cos(x[h]); }

INLINE vec held(vec x) { /* in a register, or GCC loads it again for each use */
#ifdef __x86_64__
    __asm__("" : "+v"(x));
#endif
    return x;
}

#define CALLED static __attribute__((noinline, optimize("O3")))
/* out = matrix · in, for a block of `size` rows that products.py has packed. The registers hold only half as many twins,
   so with twins a block takes two calls. */
#define PRODUCTS(kind, size) \
    CALLED void s_product##size(double *restrict out, const double *restrict matrix, int columns, const double *in) { \
        double sums[size] = {0}; \
        for (int k = 0; k < columns; k++, matrix += size) EACH(i, size) sums[i] += matrix[i] * in[k]; \
        EACH(i, size) out[i] = sums[i]; \
    } \
    kind void v_product##size(pair *restrict out, const double *restrict matrix, int columns, const pair *in) { \
        pair sums[size / TWINS]; \
        EACH(i, size / TWINS) BOTH sums[i][h] = splat(-0.0); /* Unlike 0, it leaves a sum as it is, and so folds. */ \
        _Pragma("GCC unroll 10") for (int k = 0; k < columns; k++, matrix += size) { \
            const pair column = PAIR(held(in[k][0]), held(in[k][1])); \
            EACH(i, size / TWINS) BOTH sums[i][h] += matrix[i] * column[h]; \
        } \
        EACH(i, size / TWINS) BOTH out[i][h] = sums[i][h]; \
    }
