/* The loop that emitter.py fills in. A row of LANES paths runs in the SIMD lanes, forwards and then backwards. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

$sizes

#if defined(__AVX512F__)
#define WIDTH 8
#define VECTOR(arguments, name) _ZGVeN8##arguments##_##name
#elif defined(__AVX2__)
#define WIDTH 4
#define VECTOR(arguments, name) _ZGVdN4##arguments##_##name
#else
#define WIDTH 2
#endif

typedef double vec __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef float floats __attribute__((vector_size(4 * WIDTH), aligned(4), may_alias));
typedef int64_t bits __attribute__((vector_size(8 * WIDTH)));
#define INLINE static inline __attribute__((always_inline))

INLINE vec splat(double x) { return x - (vec){0}; }
INLINE vec choose(bits mask, vec yes, vec no) { return (vec)((mask & (bits)yes) | (~mask & (bits)no)); }
INLINE vec v_where(vec condition, vec yes, vec no) { return choose((bits)(condition != 0), yes, no); }
INLINE double s_where(double condition, double yes, double no) { return condition != 0 ? yes : no; }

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
    vec VECTOR(v, name)(vec); \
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
$functions

/* Compute what all paths share: FIXED values, then TIMED values for each step. */
void prepare(int64_t steps, double step, double *restrict fixed, const double *constants, const double *times,
             const double *row, const double *table, const double *path_multipliers,
             const double *terminal_multipliers) {
    const double dt[] = {step};
    {
$fixed
    }
    double *timed = fixed + FIXED;
    for (int64_t j = 0; j < steps; j++, timed += TIMED, times++, row += ROW, table += TABLE, path_multipliers += PATH) {
$timed
    }
}

#define AT(array, index) (*(vec *)((array) + (index) * LANES + lane))
#define ADD(array, index, value) (AT(array, index) += choose(real, value, splat(0)))

INLINE void read_noise(vec *noise, const float *normals, int64_t stride, double scale) {
    for (int l = 0; l < NOISE; l++) {
        vec sum = __builtin_convertvector(*(const floats *)(normals + l * LANES), vec);
        for (int64_t s = 1; s < stride; s++)
            sum += __builtin_convertvector(*(const floats *)(normals + (s * NOISE + l) * LANES), vec);
        noise[l] = sum * scale;
    }
}

INLINE void keep(double *record, int64_t j, int64_t width, const vec *x, const vec *carry) {
    for (int i = 0; i < STATE + CARRY; i++)
        *(vec *)(record + (j * (STATE + CARRY) + i) * width) = i < STATE ? x[i] : carry[i - STATE];
}

/* Each step sums `stride` normals. `out` is zero on entry, and holds the costs, then the other sums.
   If `record` is given, it receives the state and the carry at every time, as (steps + 1, STATE + CARRY, paths). */
int run(int64_t steps, int64_t stride, int64_t paths, int64_t x0_stride, int64_t backwards, double scale,
        const double *fixed, const float *normals, const double *x0, const double *weights, double *out,
        double *record) {
    const int64_t rows = (paths + LANES - 1) / LANES;
    double *path = out + rows * LANES, *terminal = path + steps * 2 * PATH * LANES;
    double *gradient = terminal + 2 * TERMINAL * LANES;
    vec *states = aligned_alloc(sizeof(vec), (steps + 1) * STATE * sizeof(vec));
    if (!states) return 1;
    for (int64_t first = 0; first < (record ? rows * LANES : paths); first += WIDTH) {
        const int64_t r = first / LANES, lane = first % LANES;
        const float *own = normals + r * steps * stride * NOISE * LANES + lane;
        vec noise[NOISE], weight[2], carry[CARRY], earlier[CARRY], cost = splat(0);
        bits real;
        for (int i = 0; i < WIDTH; i++) real[i] = -(first + i < paths);
        for (int i = 0; i < STATE; i++) states[i] = AT(x0, r * x0_stride + i);
        for (int i = 0; i < 2; i++) weight[i] = weights ? AT(weights, 2 * r + i) : splat(i == 0);

        for (int64_t j = 0; j < steps; j++) {
            const double *timed = fixed + FIXED + j * TIMED;
            const vec *x = states + j * STATE;
            vec next[STATE];
            read_noise(noise, own + j * stride * NOISE * LANES, stride, scale);
$forward
            memcpy(states + (j + 1) * STATE, next, sizeof next);
        }
        const vec *x = states + steps * STATE;
        const double *timed = fixed + FIXED; /* A table of constants is the same at every step. */
        {
$terminal
        }
        for (int i = 0; i < STATE; i++) cost += 0 * x[i]; /* A state that is not finite spoils the path. */
        AT(out, r) = cost;
        if (!backwards) continue;
        {
$last
        }
        if (record) keep(record + first, steps, rows * LANES, x, carry);
        for (int64_t j = steps - 1; j >= 0; j--) {
            const double *timed = fixed + FIXED + j * TIMED;
            const vec *x = states + j * STATE, *next = x + STATE;
            read_noise(noise, own + j * stride * NOISE * LANES, stride, scale);
$backward
            memcpy(carry, earlier, sizeof carry);
            if (record) keep(record + first, j, rows * LANES, x, carry);
        }
    }
    free(states);
    return 0;
}
