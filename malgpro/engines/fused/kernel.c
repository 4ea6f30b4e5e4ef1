/* The loop that emitter.py fills in. A row of LANES paths runs in the SIMD lanes, forwards and then backwards. */
$functions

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

#define AT(array, index) ((vec *)((double *)(array) + (index) * LANES + lane))
#define REAL(g, h, value) choose(reals[g][h], value, splat(0))
/* Each result goes to memory at once, and never over an input. Two places take turns unless a path needs its past. */
#define STATES(j) ((pair *)tape + (((j) & tape_mask) * rows + g) * KEPT)
#define CARRIES(j) carries[(j) & 1][g]
#define ENTER(j) \
    pair *x = STATES(j), *next = STATES((j) + 1), *slope = weights[g], *curvature = slope + 1; \
    const float *noise = normals + (g * steps + (j)) * NOISE * LANES + lane
/* The compiler would copy every shared value to the stack, as a whole vector, which pays only in a short kernel. */
#define SHARED(j) if (!SHORT) __asm__ volatile("" : "+r"(fixed)); const double *timed = fixed + FIXED + (j) * TIMED

INLINE vec widen(const float *normals) {
#if WIDTH > 2 /* GCC would convert each half apart. */
    vec wide;
    __asm__("vcvtps2pd %1, %0" : "=v"(wide) : "m"(*(const floats *)normals));
    return wide;
#else
    return __builtin_convertvector(*(const floats *)normals, vec);
#endif
}

/* The record holds the state and the carry at every time, as (steps + 1, STATE + CARRY, paths with their padding). */
static void record(const Plan *plan, int64_t j, int64_t row, int lane, const pair *x, const pair *carry) {
    const int64_t rows = (plan->paths + LANES - 1) / LANES;
    for (int i = 0; i < STATE + CARRY; i++)
        BOTH AT(plan->record, (j * (STATE + CARRY) + i) * rows + row)[h] = i < STATE ? x[i][h] : carry[i - STATE][h];
}

#define ADD_TERM(index, value) \
    if (by_lane) BOTH AT(terms, index)[h] += value[h]; else terms[index] += sum_of(value)

/* Add up the terms of one step, and pass on each path's carry unless SUMMED. The row with padding is first, so that it is
   alone in the totals when they are masked. */
#define ADD_TERMS(j) do { \
        _Alignas(64) pair totals[TERMS]; \
        EACH(i, TERMS) BOTH totals[i][h] = splat(0); \
        for (int64_t g = rows - 1, last = g == padded ? g : 0; g >= 0; last = 0) { \
            for (; g >= last; g--) { \
                ENTER(j); \
                SHARED(j); \
                pair *carry = CARRIES(j + 1), *earlier = CARRIES(j); \
$backward \
            } \
            if (last == padded) EACH(i, TERMS) BOTH totals[i][h] = REAL(padded, h, totals[i][h]); \
        } \
        EACH(i, TERMS) ADD_TERM(j * TERMS + i, totals[i]); \
    } while (0)

/* Add up to GROUP rows to `sums`: the path moments, the terminal moments, the terms of each step and, if SUMMED,
   the last state and carry. Each step waits for the one before, so the rows take turns and the processor overlaps them.
   Returns whether every cost is finite. */
int run(const Plan *plan, const double *restrict fixed, int64_t first, int64_t rows, const float *restrict normals,
        double *restrict tape, double *restrict sums) {
    const int64_t steps = plan->steps, backwards = plan->backwards, by_lane = plan->by_lane, recording = plan->record != 0;
    const int64_t tape_mask = backwards && !SUMMED ? -1 : 1, padded = plan->paths / LANES - first;
    double *path = sums, *terminal = path + steps * 2 * PATH * LANES, *terms = terminal + 2 * TERMINAL * LANES;
    const double *constants = plan->constants;
    /* If only their being finite is wanted, the guards and the last step, where a blow-up is largest, can tell. */
    const int64_t first_costed = plan->costs ? 0 : steps - 1;
    int finite = 1;
    for (int lane = 0; lane < LANES; lane += TWINS * WIDTH) {
        _Alignas(64) pair weights[GROUP][2], carries[2][GROUP][CARRY], costs[GROUP], spoilt = {0};
        bits reals[GROUP][TWINS];
        for (int g = 0; g < rows; g++) {
            ENTER(0);
            BOTH {
                const int64_t row = first + g, start = row * LANES + lane + h * WIDTH;
                for (int i = 0; i < WIDTH; i++) reals[g][h][i] = -(start + i < plan->paths);
                for (int i = 0; i < STATE; i++) x[i][h] = AT(plan->x0, row * plan->x0_stride + i)[h];
                for (int i = 0; i < 2; i++) weights[g][i][h] = plan->weights ? AT(plan->weights, 2 * row + i)[h] : splat(!i);
                costs[g][h] = splat(0);
            }
        }
        for (int64_t j = 0; j < steps; j++) {
            for (int64_t g = 0; g < rows; g++) {
                ENTER(j);
                SHARED(j);
$forward
                if (j >= first_costed) {
                    __asm__ volatile("" ::: "memory"); /* Or the states are copied to the stack to wait for this. */
$cost
                }
            }
            if (SUMMED && backwards) ADD_TERMS(j);
            SHARED(j);
$shared_guard
        }
        for (int g = 0; g < rows; g++) {
            ENTER(steps);
            SHARED(0); /* A table of constants is the same at every step. */
            {
$terminal
            }
            BOTH costs[g][h] += spoilt[h];
            for (int i = 0; i < STATE; i++) BOTH costs[g][h] += 0 * x[i][h]; /* A state that is not finite spoils the path. */
            for (int i = 0; i < WIDTH; i++) BOTH finite &= !reals[g][h][i] || fabs(costs[g][h][i]) < INFINITY;
            if (plan->costs) BOTH AT(plan->costs, first + g)[h] = costs[g][h];
            if (!backwards) continue;
            pair *carry = CARRIES(steps);
$last
            for (int i = 0; SUMMED && i < STATE + CARRY; i++) {
                pair real;
                BOTH real[h] = REAL(g, h, i < STATE ? x[i][h] : carry[i - STATE][h]);
                ADD_TERM(steps * TERMS + i, real);
            }
            if (recording) record(plan, steps, first + g, lane, x, carry);
        }
        for (int64_t j = backwards && !SUMMED ? steps - 1 : -1; j >= 0; j--) {
            ADD_TERMS(j);
            for (int g = 0; recording && g < rows; g++) record(plan, j, first + g, lane, STATES(j), CARRIES(j));
        }
    }
    return finite;
}

/* The gradient, from the terms that `run` has summed over `paths` paths. It is written once for vectors of lanes, */
#define FINISH(paths) \
    const double *constants = plan->constants; \
    _Alignas(64) pair carries[2][CARRY], count[1]; \
    BOTH count[0][h] = paths; \
    for (int i = 0; SUMMED && i < CARRY; i++) BOTH carries[plan->steps & 1][i][h] = AT(terms, plan->steps * TERMS + STATE + i)[h]; \
    for (int64_t j = plan->steps - 1; j >= 0; j--) { \
        SHARED(j); \
        pair *carry = carries[(j + 1) & 1], *earlier = carries[j & 1]; \
$gradient \
    }

void finish_lanes(const Plan *plan, const double *restrict fixed, const double *restrict terms, double *restrict gradient) {
    double counts[LANES];
    for (int lane = 0; lane < LANES; lane++) counts[lane] = (plan->paths - lane + LANES - 1) / LANES;
    for (int lane = 0; lane < LANES; lane += TWINS * WIDTH) { FINISH(AT(counts, 0)[h]) }
}

/* and read again with a number in place of each vector, for terms that have been summed over the lanes too. */
#undef AT
#undef BOTH
#undef TWIN
#define AT(array, index) (array + index)
#define BOTH EACH(h, 1)
#define TWIN(...)
#define vec double
#define pair single
#define splat
typedef double single[1];
$scalar_products

void finish(const Plan *plan, const double *restrict fixed, const double *restrict terms, double *restrict gradient) {
    FINISH(plan->paths)
}
