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

/* Compute what all paths share: FIXED values, then TIMED values for each step.
   It rounds as PyTorch does, so that a switch at a grid time falls on the same side. */
#if defined(__GNUC__) && !defined(__clang__)
__attribute__((optimize("fp-contract=off", "no-math-errno", "no-trapping-math")))
#endif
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
#define ADD(array, index, value) (AT(array, index) += choose(reals[g], value, splat(0)))
/* Each step waits for the one before, so up to GROUP vectors of paths take turns and the processor overlaps them. */
#define GROUP (STATE <= 4 ? 8 : STATE <= 16 ? 2 : 1)
#define ENTER(j) \
    const uint64_t first = (start + g) * WIDTH, r = first / LANES, lane = first % LANES; \
    vec *x = states + ((j) * group + g) * STATE, *weight = weights_of[g], *carry = carries[g]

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
    const int64_t end = record ? rows * LANES : paths;
    const int64_t vectors = (end + WIDTH - 1) / WIDTH, group = vectors < GROUP ? vectors : GROUP;
    vec *states = aligned_alloc(sizeof(vec), (steps + 1) * group * STATE * sizeof(vec));
    if (!states) return 1;
    for (int64_t start = 0; start < vectors; start += group) {
        const int count = vectors - start < group ? vectors - start : group;
        vec weights_of[GROUP][2], carries[GROUP][CARRY], costs[GROUP];
        bits reals[GROUP];
        for (int g = 0; g < count; g++) {
            ENTER(0);
            for (int i = 0; i < WIDTH; i++) reals[g][i] = -(first + i < paths);
            for (int i = 0; i < STATE; i++) x[i] = AT(x0, r * x0_stride + i);
            for (int i = 0; i < 2; i++) weight[i] = weights ? AT(weights, 2 * r + i) : splat(i == 0);
            costs[g] = splat(0);
        }
        for (int64_t j = 0; j < steps; j++)
            for (int g = 0; g < count; g++) {
                ENTER(j);
                const double *timed = fixed + FIXED + j * TIMED;
                vec noise[NOISE], next[STATE];
                read_noise(noise, normals + (r * steps + j) * stride * NOISE * LANES + lane, stride, scale);
$forward
                memcpy(x + group * STATE, next, sizeof next);
            }
        for (int g = 0; g < count; g++) {
            ENTER(steps);
            const double *timed = fixed + FIXED; /* A table of constants is the same at every step. */
            {
$terminal
            }
            for (int i = 0; i < STATE; i++) costs[g] += 0 * x[i]; /* A state that is not finite spoils the path. */
            AT(out, r) = costs[g];
            if (!backwards) continue;
$last
            if (record) keep(record + first, steps, rows * LANES, x, carry);
        }
        for (int64_t j = steps - 1; backwards && j >= 0; j--)
            for (int g = 0; g < count; g++) {
                ENTER(j);
                const double *timed = fixed + FIXED + j * TIMED;
                const vec *next = x + group * STATE;
                vec noise[NOISE], earlier[CARRY];
                read_noise(noise, normals + (r * steps + j) * stride * NOISE * LANES + lane, stride, scale);
$backward
                memcpy(carry, earlier, sizeof earlier);
                if (record) keep(record + first, j, rows * LANES, x, carry);
            }
    }
    free(states);
    return 0;
}
