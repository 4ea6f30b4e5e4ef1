/* The loop that emitter.py fills in. A block of paths goes forwards over the steps, and then backwards. */
$definitions
#define CALLED static __attribute__((noinline))

/* building.py points those that are used at their library. */
v_Product *v_product; v_Outer *v_outer; v_Total *v_total;
f_Product *f_product; f_Outer *f_outer; f_Total *f_total;

typedef struct { /* As in kernel.py. */
    int64_t steps, stride, paths, x0_stride, backwards;
    const double *fixed, *timed, *x0, *weights;
    const float *narrow_fixed, *narrow_timed, *normals;
    double *costs, *by_step, *overall, *record, *memory;
} Plan;

/* A phase reads the state x, and the carry on the way back. It writes the next value of one of them to `next`.
   On the way back, the state after the step follows x in memory.
   w and f are its working memory. v_count and f_count are the numbers of vectors in the block. */
#define PHASE(name) \
    CALLED void name(const Plan *plan, int64_t j, int rows, int paths, const v_slot *restrict x, \
                     const v_slot *restrict carry, v_slot *restrict next, v_slot *restrict w, f_slot *restrict f)
#define ENTER \
    const int v_count = rows * PER_ROW, f_count = (v_count + 1) / 2; \
    const double *restrict fixed = plan->fixed, *restrict timed = plan->timed + j * TIMED; \
    const float *restrict narrow_fixed = plan->narrow_fixed, *restrict narrow_timed = plan->narrow_timed + j * TIMED; \
    double *restrict by_step = plan->by_step + j * BY_STEP, *restrict overall = plan->overall; \
    const vec *v_real = w[REAL]; \
    const narrow *f_real = f[0]

PHASE(forward) { ENTER;
$forward
}

PHASE(end) { ENTER;
$end
}

PHASE(turn) { ENTER;
$turn
}

PHASE(backward) { ENTER;
$backward
}

/* A step's standard normals. On a coarser grid than the chunk's, the draws are added in float32 and in order. */
CALLED void load_noise(v_slot *restrict into, const Plan *plan, int64_t first, int rows, int64_t j) {
    const int64_t stride = plan->stride, draws = plan->steps * stride * NOISES;
    const double scale = 1 / sqrt(stride);
    for (int row = 0; row < rows; row++) {
        const half *normals = HALVES(plan->normals) + ((first + row) * draws + j * stride * NOISES) * PER_ROW;
        for (int l = 0; l < NOISES; l++) EACH(h, PER_ROW) {
            half sum = normals[l * PER_ROW + h];
            for (int s = 1; s < stride; s++) sum += normals[(s * NOISES + l) * PER_ROW + h];
            into[l][row * PER_ROW + h] = widen(sum) * scale;
        }
    }
}

/* Between slots, and `size` rows of LANES numbers for each row of paths. */
static void load(v_slot *into, const double *from, int64_t stride, int size, int64_t first, int rows) {
    for (int row = 0; row < rows; row++)
        for (int i = 0; i < size; i++) memcpy(into[i] + row * PER_ROW, from + ((first + row) * stride + i) * LANES, 8 * LANES);
}

/* The record is (steps + 1, 2 STATES, paths with their padding): the states, then their adjoints. */
static void record(const Plan *plan, const v_slot *from, int64_t j, int offset, int64_t first, int rows) {
    const int64_t all = (plan->paths + LANES - 1) / LANES;
    for (int i = 0; plan->record && i < STATES; i++)
        memcpy(plan->record + ((j * 2 * STATES + offset + i) * all + first) * LANES, from[i], 8 * LANES * rows);
}

void run(const Plan *plan) {
    const int64_t steps = plan->steps, all = (plan->paths + LANES - 1) / LANES;
    v_slot *w = (v_slot *)plan->memory, *carries = w + WIDE, *tape = carries + 2 * CARRIES + NARROW;
    f_slot *f = (f_slot *)(carries + 2 * CARRIES);
    /* With no way back, two states take turns. */
#define STATE(j) (tape + (plan->backwards ? (j) : (j) & 1) * STATES)
#define CARRY(j) (carries + ((j) & 1) * CARRIES)
    for (int64_t first = 0; first < all; first += ROWS) {
        const int rows = all - first < ROWS ? all - first : ROWS;
        const int paths = plan->paths - first * LANES < rows * LANES ? plan->paths - first * LANES : rows * LANES;
        for (int i = 0; i < ROWS * LANES; i++) {
            ((double *)w[REAL])[i] = ((float *)f[0])[i] = i < paths;
            ((double *)w[SLOPE])[i] = 1, ((double *)w[CURVATURE])[i] = ((double *)w[COST])[i] = 0;
        }
        if (plan->weights) load(w + SLOPE, plan->weights, 2, 2, first, rows);
        load(STATE(0), plan->x0, plan->x0_stride, STATES, first, rows);
        for (int64_t j = 0; j < steps; j++) {
            record(plan, STATE(j), j, 0, first, rows);
            load_noise(w + NOISE, plan, first, rows, j);
            forward(plan, j, rows, paths, STATE(j), 0, STATE(j + 1), w, f);
        }
        record(plan, STATE(steps), steps, 0, first, rows);
        end(plan, 0, rows, paths, STATE(steps), 0, 0, w, f);
        for (int i = 0; i < STATES; i++) /* A state that is not finite spoils the path. */
            for (int g = 0; g < rows * PER_ROW; g++) w[COST][g] += 0 * STATE(steps)[i][g];
        memcpy(plan->costs + first * LANES, w[COST], 8 * LANES * rows);
        if (!plan->backwards) continue;

        turn(plan, 0, rows, paths, STATE(steps), 0, CARRY(steps), w, f);
        record(plan, CARRY(steps), steps, STATES, first, rows);
        for (int64_t j = steps - 1; j >= 0; j--) {
            if (NOISE_ON_THE_WAY_BACK) load_noise(w + NOISE, plan, first, rows, j);
            backward(plan, j, rows, paths, STATE(j), CARRY(j + 1), CARRY(j), w, f);
            record(plan, CARRY(j), j, STATES, first, rows);
        }
    }
}
