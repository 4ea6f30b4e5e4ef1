/* The loop that emitter.py fills in. A row of LANES paths runs in the SIMD lanes, forwards and then backwards. */
#include <math.h>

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

#define EACH(i, count) _Pragma("GCC unroll 128") for (int i = 0; i < (count); i++)
/* out = matrix · in, for a matrix that products.py has packed in blocks of eight rows. */
#define PRODUCT(name, type) \
    static __attribute__((noinline, optimize("O3"))) void name( \
        type *restrict out, const double *restrict matrix, int rows, int columns, const type *restrict in) { \
        for (int block = 0; block < rows; block += 8) { \
            type sums[8] = {0}; \
            for (int k = 0; k < columns; k++, matrix += 8) EACH(i, 8) sums[i] += matrix[i] * in[k]; \
            EACH(i, 8) out[block + i] = sums[i]; \
        } \
    }
PRODUCT(s_product, double) PRODUCT(v_product, vec)

/* Compute what all paths share: FIXED values, then TIMED values for each step.
   It rounds as PyTorch does, so that a switch at a grid time falls on the same side. */
#if defined(__GNUC__) && !defined(__clang__)
__attribute__((optimize("fp-contract=off", "no-math-errno", "no-trapping-math")))
#endif
void prepare(const Plan *plan, const double *row, double *restrict fixed) {
    const double *constants = plan->constants, *table = plan->table, *path_multipliers = plan->path_multipliers;
    const double *terminal_multipliers = plan->terminal_multipliers, steps = plan->steps, horizon = plan->horizon;
    const double dt[] = {horizon / steps, sqrt(horizon / (steps * plan->stride))};
    {
$fixed
    }
    double *timed = fixed + FIXED;
    for (int64_t j = 0; j < steps; j++, timed += TIMED, row += ROW, table += TABLE, path_multipliers += PATH) {
        const double t[] = {j / steps * horizon}, t_next[] = {(j + 1) / steps * horizon};
$timed
    }
}

#define AT(array, index) (*(vec *)((double *)(array) + (index) * LANES + lane))
#define REAL(value) choose(reals[g], value, splat(0))
#define ADD(array, index, value) (AT(array, index) += REAL(value))
#define AHEAD (SUMMED ? 0 : rows * KEPT) /* If no path goes backwards, each state takes the place of the one before. */
#define ENTER(j) vec *x = (vec *)tape + (j) * AHEAD + g * KEPT, *slope = weights[g], *curvature = slope + 1, *carry = carries[g]
/* Or the compiler copies every shared value to the stack, as a whole vector, before the loop over rows. */
#define SHARED(j) __asm__ volatile("" : "+r"(fixed)); const double *timed = fixed + FIXED + (j) * TIMED
#define READ_NOISE(j) vec noise[NOISE]; read_noise(noise, normals + (g * steps + j) * stride * NOISE * LANES + lane, stride)

INLINE vec widen(const float *normals) {
#if WIDTH > 2 /* GCC would convert each half apart. */
    vec wide;
    __asm__("vcvtps2pd %1, %0" : "=v"(wide) : "m"(*(const floats *)normals));
    return wide;
#else
    return __builtin_convertvector(*(const floats *)normals, vec);
#endif
}

INLINE void read_noise(vec *noise, const float *normals, int64_t stride) {
    EACH(l, NOISE) noise[l] = widen(normals + l * LANES);
    for (int64_t s = 1; s < stride; s++) EACH(l, NOISE) noise[l] += widen(normals + (s * NOISE + l) * LANES);
}

/* The record holds the state and the carry at every time, as (steps + 1, STATE + CARRY, paths with their padding). */
static void record(const Plan *plan, int64_t j, int64_t row, int lane, const vec *x, const vec *carry) {
    const int64_t rows = (plan->paths + LANES - 1) / LANES;
    for (int i = 0; i < STATE + CARRY; i++)
        AT(plan->record, (j * (STATE + CARRY) + i) * rows + row) = i < STATE ? x[i] : carry[i - STATE];
}

/* Add up to GROUP rows to `sums`: the path moments, the terminal moments, the terms of each step, and the last carry.
   Each step waits for the one before, so the rows take turns and the processor overlaps them.
   Returns whether every cost is finite. */
int run(const Plan *plan, const double *restrict fixed, int64_t first, int64_t rows, const float *restrict normals,
        double *restrict tape, double *restrict sums) {
    const int64_t steps = plan->steps, stride = plan->stride, backwards = plan->backwards, recording = plan->record != 0;
    double *path = sums, *terminal = path + steps * 2 * PATH * LANES, *terms = terminal + 2 * TERMINAL * LANES;
    const double *constants = plan->constants;
    int finite = 1;
    for (int lane = 0; lane < LANES; lane += WIDTH) {
        vec weights[GROUP][2], carries[GROUP][CARRY], costs[GROUP];
        bits reals[GROUP];
        for (int g = 0; g < rows; g++) {
            ENTER(0);
            for (int i = 0; i < WIDTH; i++) reals[g][i] = -((first + g) * LANES + lane + i < plan->paths);
            for (int i = 0; i < STATE; i++) x[i] = AT(plan->x0, (first + g) * plan->x0_stride + i);
            for (int i = 0; i < 2; i++) weights[g][i] = plan->weights ? AT(plan->weights, 2 * (first + g) + i) : splat(!i);
            costs[g] = splat(0);
        }
        for (int64_t j = 0; j < steps; j++)
            for (int g = 0; g < rows; g++) {
                ENTER(j);
                READ_NOISE(j);
                SHARED(j);
                vec next[STATE];
$forward
                if (SUMMED && backwards) {
$early
                }
                EACH(i, STATE) x[AHEAD + i] = next[i];
            }
        for (int g = 0; g < rows; g++) {
            ENTER(steps);
            SHARED(0); /* A table of constants is the same at every step. */
            {
$terminal
            }
            for (int i = 0; i < STATE; i++) costs[g] += 0 * x[i]; /* A state that is not finite spoils the path. */
            for (int i = 0; i < WIDTH; i++) finite &= !reals[g][i] || fabs(costs[g][i]) < INFINITY;
            if (plan->costs) AT(plan->costs, first + g) = costs[g];
            if (!backwards) continue;
$last
            for (int i = 0; SUMMED && i < CARRY; i++) ADD(terms, steps * TERMS + i, carry[i]);
            if (recording) record(plan, steps, first + g, lane, x, carry);
        }
        for (int64_t j = backwards && !SUMMED ? steps - 1 : -1; j >= 0; j--) {
            vec totals[TERMS];
            EACH(i, TERMS) totals[i] = splat(0);
            for (int g = 0; g < rows; g++) {
                ENTER(j);
                READ_NOISE(j);
                SHARED(j);
                const vec *next = x + AHEAD;
                vec earlier[CARRY];
$backward
                EACH(i, CARRY) carry[i] = earlier[i];
            }
            EACH(i, TERMS) AT(terms, j * TERMS + i) += totals[i];
            for (int g = 0; recording && g < rows; g++) {
                ENTER(j);
                record(plan, j, first + g, lane, x, carry);
            }
        }
    }
    return finite;
}

/* The gradient, from the terms that `run` has summed. */
void finish(const Plan *plan, const double *restrict fixed, const double *restrict terms, double *restrict gradient) {
    const double *constants = plan->constants;
    for (int lane = 0; lane < LANES; lane += WIDTH) {
        vec carry[CARRY], earlier[CARRY];
        for (int i = 0; SUMMED && i < CARRY; i++) carry[i] = AT(terms, plan->steps * TERMS + i);
        for (int64_t j = plan->steps - 1; j >= 0; j--) {
            SHARED(j);
$gradient
            for (int i = 0; SUMMED && i < CARRY; i++) carry[i] = earlier[i];
        }
    }
}
