/* Run a kernel over the paths of a plan: in parts on the team's threads, and within a part one group of rows at a time,
   so that a group's noise and states stay in the cache. Parts are added in order, so threads do not change the sums. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#define KEPT_BYTES (16 << 20)
enum { DONE, NO_MEMORY, NOT_FINITE, CALLED_OFF };

/* Memory is kept from call to call, because fresh pages cost more than a small gradient. */
typedef struct { double *numbers; int64_t count; } Buffer;
enum { OF_CALL, OF_PART, BUFFERS };
static pthread_key_t buffers_key;

static void release(void *buffers) {
    for (int i = 0; i < BUFFERS; i++) free(((Buffer *)buffers)[i].numbers);
    free(buffers);
}
__attribute__((constructor)) static void make_key(void) { pthread_key_create(&buffers_key, release); }

static int64_t whole_lines(int64_t count) { return (count + 7) / 8 * 8; }

/* It is taken from the thread's store, so that a call within a call gets one of its own. */
static Buffer borrow(int use, int64_t count) {
    Buffer *store = pthread_getspecific(buffers_key), buffer = {0};
    if (store) buffer = store[use], store[use] = (Buffer){0};
    if (buffer.count < count) free(buffer.numbers), buffer = (Buffer){aligned_alloc(64, 8 * whole_lines(count)), count};
    return buffer;
}

static void give_back(int use, Buffer buffer) {
    Buffer *store = pthread_getspecific(buffers_key);
    if (!store) pthread_setspecific(buffers_key, store = calloc(BUFFERS, sizeof(Buffer)));
    if (store && !store[use].numbers && 8 * buffer.count <= KEPT_BYTES) store[use] = buffer;
    else free(buffer.numbers);
}

typedef struct {
    const Plan *plan;
    const double *controls;
    uint64_t stream;
    Output *output;
    int64_t rows, parts;
    int64_t size; /* of one part's sums */
    double *shared, *sums;
    _Alignas(64) atomic_int next_part;
    atomic_int status;
} Call;

/* Each step of a coarser grid gets the sum of the draws that it spans, rounded to float32 like any draw. */
static void coarsen(float *restrict out, const float *restrict fine, int64_t steps, int64_t stride, int64_t noise) {
    for (int64_t j = 0; j < steps; j++, fine += (stride - 1) * noise * LANES)
        for (int64_t l = 0; l < noise; l++, fine += LANES, out += LANES) {
            for (int lane = 0; lane < LANES; lane++) out[lane] = fine[lane];
            for (int64_t s = 1; s < stride; s++)
                for (int lane = 0; lane < LANES; lane++) out[lane] += fine[s * noise * LANES + lane];
        }
}

static int64_t shared_count(const Plan *plan) { return whole_lines(plan->fixed + plan->steps * plan->timed); }

/* The first part goes to the thread that is ready first, so it is never the smaller. */
static int64_t first_row(const Call *call, int part) { return (call->rows * part + call->parts - 1) / call->parts; }

static void run_parts(void *job, int helping) {
    Call *call = job;
    const Plan *plan = call->plan;
    const int64_t group = call->rows < GROUP ? call->rows : GROUP, draws = plan->steps * plan->noise;
    const int64_t tape_count = (plan->taped * plan->backwards * plan->steps + 2) * group * plan->kept * LANES;
    const int given = plan->normals && plan->stride == 1;
    if (!helping && call->output->provide && !call->output->provide(call->output))
        return (void)(call->status = CALLED_OFF, call->next_part = call->parts);
    int part = call->next_part++;
    if (helping && part >= call->parts) return;
    const Buffer buffer = borrow(OF_PART, tape_count + shared_count(plan) + !given * group * draws * LANES / 2);
    if (!buffer.numbers) return (void)(call->status = NO_MEMORY);
    /* Each thread prepares for itself, which is quicker than to read another's cache. */
    double *tape = buffer.numbers, *shared = helping ? tape + tape_count : call->shared;
    float *drawn = (float *)(tape + tape_count + shared_count(plan));
    ((Prepare *)plan->prepare)(plan, call->controls, shared);
    for (int finite = 1; part < call->parts; part = call->next_part++) {
        double *sums = memset(call->sums + part * call->size, 0, 8 * call->size);
        const int64_t end = first_row(call, part + 1);
        for (int64_t row = first_row(call, part), count; row < end; row += count) {
            count = (end - row) / ((end - row + group - 1) / group);
            const float *normals = plan->normals ? (const float *)plan->normals + row * draws * plan->stride * LANES : 0;
            if (!normals) ((Draw *)plan->draw)(drawn, plan->first_row + row, count, draws, plan->seed, call->stream);
            else if (!given) coarsen(drawn, normals, count * plan->steps, plan->stride, plan->noise);
            finite &= ((Run *)plan->run)(plan, shared, row, count, given ? normals : drawn, tape, sums);
        }
        if (!finite) atomic_compare_exchange_strong(&call->status, &(int){DONE}, NOT_FINITE);
    }
    give_back(OF_PART, buffer);
}

static int all_finite(const double *numbers, int64_t count) {
    int64_t finite = 1;
    for (int64_t i = 0; i < count; i++) finite &= fabs(numbers[i]) < INFINITY;
    return finite;
}

/* output->gradient receives plan->factor times the sum over paths. The status covers it, the controls and the costs.
   output->provide, if any, runs on this thread while the helpers begin. It sets output->gradient, or calls the work off. */
int simulate_into(const Plan *plan, const double *controls, uint64_t stream, int threads, Output *output) {
    Call call = {plan, controls, stream, output, (plan->paths + LANES - 1) / LANES};
    const int64_t groups = (call.rows + GROUP - 1) / GROUP, lanes = plan->by_lane ? LANES : 1;
    call.parts = groups < plan->parts ? groups : plan->parts;
    const int64_t moments = 2 * (plan->steps * plan->path + plan->terminal) * LANES;
    const int64_t used = moments + plan->backwards * (plan->steps * plan->terms + plan->last) * lanes;
    const int64_t entries = plan->backwards * plan->steps * plan->row * lanes;
    call.size = whole_lines(used + 1);
    const Buffer buffer = borrow(OF_CALL, shared_count(plan) + call.parts * call.size);
    if (!buffer.numbers) return NO_MEMORY;
    double *total = call.sums = (call.shared = buffer.numbers) + shared_count(plan);

    share(run_parts, &call, (threads < call.parts ? threads : call.parts) - 1);
    if (call.status == NO_MEMORY || call.status == CALLED_OFF) return give_back(OF_CALL, buffer), call.status;
    double *gradient = output->gradient;
    for (int64_t part = 1; part < call.parts; part++)
        for (int64_t i = 0; i < used; i++) total[i] += total[part * call.size + i];
    if (plan->moments) memcpy(plan->moments, total, 8 * moments);
    if (plan->backwards) ((Finish *)(plan->by_lane ? plan->finish_lanes : plan->finish))(plan, call.shared, total + moments, gradient);
    for (int64_t i = 0; i < entries; i++) gradient[i] *= plan->factor;
    give_back(OF_CALL, buffer);
    const int finite = all_finite(gradient, entries) && all_finite(controls, plan->steps * plan->row);
    return call.status ? call.status : finite ? DONE : NOT_FINITE;
}

int simulate(const Plan *plan, const double *controls, uint64_t stream, int threads, double *gradient) {
    return simulate_into(plan, controls, stream, threads, &(Output){gradient});
}
