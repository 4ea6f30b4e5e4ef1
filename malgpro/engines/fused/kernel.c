/* The loop that emitter.py fills in. A row of LANES paths runs in the SIMD lanes, forwards and then backwards. */
$sizes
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

/* A step is written for two vectors side by side, h = 0 and 1, which share their coefficients and fill each other's
   waits. The second is used if a row has room for it. */
#if TWINNED && WIDTH < LANES
#define TWINS 2
#define TWIN(...) __VA_ARGS__
#else
#define TWINS 1
#define TWIN(...)
#endif
#define BOTH EACH(h, TWINS)
typedef vec pair[TWINS];

#define AT(array, index) ((vec *)((double *)(array) + (index) * LANES + lane))
#define REAL(h, value) choose(reals[g][h], value, splat(0))
#define AHEAD (SUMMED ? 0 : rows * KEPT) /* If no path goes backwards, each state takes the place of the one before. */
#define ENTER(j) pair *x = (pair *)tape + (j) * AHEAD + g * KEPT, *slope = weights[g], *curvature = slope + 1, *carry = carries[g]
/* Or the compiler copies every shared value to the stack, as a whole vector, before the loop over rows. */
#define SHARED(j) __asm__ volatile("" : "+r"(fixed)); const double *timed = fixed + FIXED + (j) * TIMED
#define READ_NOISE(j) pair noise[NOISE]; read_noise(noise, normals + (g * steps + j) * stride * NOISE * LANES + lane, stride)

INLINE vec widen(const float *normals) {
#if WIDTH > 2 /* GCC would convert each half apart. */
    vec wide;
    __asm__("vcvtps2pd %1, %0" : "=v"(wide) : "m"(*(const floats *)normals));
    return wide;
#else
    return __builtin_convertvector(*(const floats *)normals, vec);
#endif
}

INLINE void read_noise(pair *noise, const float *normals, int64_t stride) {
    EACH(l, NOISE) BOTH noise[l][h] = widen(normals + l * LANES + h * WIDTH);
    for (int64_t s = 1; s < stride; s++) EACH(l, NOISE) BOTH noise[l][h] += widen(normals + (s * NOISE + l) * LANES + h * WIDTH);
}

/* The record holds the state and the carry at every time, as (steps + 1, STATE + CARRY, paths with their padding). */
static void record(const Plan *plan, int64_t j, int64_t row, int lane, const pair *x, const pair *carry) {
    const int64_t rows = (plan->paths + LANES - 1) / LANES;
    for (int i = 0; i < STATE + CARRY; i++)
        BOTH AT(plan->record, (j * (STATE + CARRY) + i) * rows + row)[h] = i < STATE ? x[i][h] : carry[i - STATE][h];
}

/* Add up to GROUP rows to `sums`: the path moments, the terminal moments, the terms of each step and, if SUMMED,
   the last state and carry. Each step waits for the one before, so the rows take turns and the processor overlaps them.
   Returns whether every cost is finite. */
int run(const Plan *plan, const double *restrict fixed, int64_t first, int64_t rows, const float *restrict normals,
        double *restrict tape, double *restrict sums) {
    const int64_t steps = plan->steps, stride = plan->stride, backwards = plan->backwards, recording = plan->record != 0;
    double *path = sums, *terminal = path + steps * 2 * PATH * LANES, *terms = terminal + 2 * TERMINAL * LANES;
    const double *constants = plan->constants;
    /* If only their being finite is wanted, the guards and the last step, where a blow-up is largest, can tell. */
    const int64_t first_costed = plan->costs ? 0 : steps - 1;
    int finite = 1;
    for (int lane = 0; lane < LANES; lane += TWINS * WIDTH) {
        pair weights[GROUP][2], carries[GROUP][CARRY], costs[GROUP];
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
        for (int64_t j = 0; j < steps; j++)
            for (int g = 0; g < rows; g++) {
                ENTER(j);
                READ_NOISE(j);
                SHARED(j);
                pair next[STATE];
$forward
                if (j >= first_costed) {
$cost
                }
                if (SUMMED && backwards) {
$early
                }
                EACH(i, STATE) BOTH x[AHEAD + i][h] = next[i][h];
            }
        for (int g = 0; g < rows; g++) {
            ENTER(steps);
            SHARED(0); /* A table of constants is the same at every step. */
            {
$terminal
            }
            for (int i = 0; i < STATE; i++) BOTH costs[g][h] += 0 * x[i][h]; /* A state that is not finite spoils the path. */
            for (int i = 0; i < WIDTH; i++) BOTH finite &= !reals[g][h][i] || fabs(costs[g][h][i]) < INFINITY;
            if (plan->costs) BOTH AT(plan->costs, first + g)[h] = costs[g][h];
            if (!backwards) continue;
$last
            for (int i = 0; SUMMED && i < STATE + CARRY; i++)
                BOTH AT(terms, steps * TERMS + i)[h] += REAL(h, i < STATE ? x[i][h] : carry[i - STATE][h]);
            if (recording) record(plan, steps, first + g, lane, x, carry);
        }
        for (int64_t j = backwards && !SUMMED ? steps - 1 : -1; j >= 0; j--) {
            pair totals[TERMS];
            EACH(i, TERMS) BOTH totals[i][h] = splat(0);
            for (int g = 0; g < rows; g++) {
                ENTER(j);
                READ_NOISE(j);
                SHARED(j);
                const pair *next = x + AHEAD;
                pair earlier[CARRY];
$backward
                EACH(i, CARRY) BOTH carry[i][h] = earlier[i][h];
            }
            EACH(i, TERMS) BOTH AT(terms, j * TERMS + i)[h] += totals[i][h];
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
    for (int lane = 0; lane < LANES; lane += TWINS * WIDTH) {
        pair carry[CARRY], earlier[CARRY];
        for (int i = 0; SUMMED && i < CARRY; i++) BOTH carry[i][h] = AT(terms, plan->steps * TERMS + STATE + i)[h];
        for (int64_t j = plan->steps - 1; j >= 0; j--) {
            SHARED(j);
$gradient
            for (int i = 0; SUMMED && i < CARRY; i++) BOTH carry[i][h] = earlier[i][h];
        }
    }
}
