/* Run a kernel over the paths of a plan: in parts on the team's threads, and within a part one group of rows at a time,
   so that a group's noise and states stay in the cache. Parts are added in order, so threads do not change the sums. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#define KEPT_BYTES (16 << 20)
enum { DONE, NO_MEMORY, NOT_FINITE };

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

static Buffer *borrow(int use, int64_t count) {
    Buffer *buffers = pthread_getspecific(buffers_key);
    if (!buffers) pthread_setspecific(buffers_key, buffers = calloc(BUFFERS, sizeof(Buffer)));
    if (buffers && buffers[use].count < count) {
        free(buffers[use].numbers);
        buffers[use].numbers = aligned_alloc(64, 8 * whole_lines(count));
        buffers[use].count = buffers[use].numbers ? count : 0;
    }
    return buffers && buffers[use].numbers ? buffers + use : 0;
}

static void give_back(Buffer *buffer) {
    if (8 * buffer->count > KEPT_BYTES) free(buffer->numbers), *buffer = (Buffer){0};
}

typedef struct {
    const Plan *plan;
    const double *controls;
    uint64_t stream;
    int64_t rows, parts, moments, entries; /* The last two count the sums of one lane. */
    int64_t size;                          /* of one part's results */
    double *results;
    _Alignas(64) atomic_int next_part;
    atomic_int status;
} Call;

static void run_parts(void *job) {
    Call *call = job;
    const Plan *plan = call->plan;
    const int64_t group = call->rows < GROUP ? call->rows : GROUP;
    const int64_t draws = plan->steps * plan->stride * plan->noise, moments = call->moments * LANES;
    const int64_t sum_count = moments + plan->backwards * (plan->steps * plan->terms + plan->last) * LANES;
    const int64_t gradient_count = call->entries * LANES;
    const int64_t shared_count = whole_lines(plan->fixed + plan->steps * plan->timed);
    const int64_t tape_count = (plan->taped * plan->steps + 1) * group * plan->kept * LANES;
    int part = call->next_part++;
    if (part >= call->parts) return;
    const int64_t drawn_count = !plan->normals * group * draws * LANES / 2;
    Buffer *buffer = borrow(OF_PART, sum_count + gradient_count + shared_count + tape_count + drawn_count);
    if (!buffer) return (void)(call->status = NO_MEMORY);
    double *sums = buffer->numbers, *gradient = sums + sum_count, *shared = gradient + gradient_count;
    double *tape = shared + shared_count;
    float *drawn = (float *)(tape + tape_count);
    ((Prepare *)plan->prepare)(plan, call->controls, shared);
    for (int finite = 1; part < call->parts; part = call->next_part++) {
        memset(sums, 0, 8 * sum_count);
        const int64_t end = call->rows * (part + 1) / call->parts;
        for (int64_t row = call->rows * part / call->parts, count; row < end; row += count) {
            count = (end - row) / ((end - row + group - 1) / group);
            if (!plan->normals) ((Draw *)plan->draw)(drawn, plan->first_row + row, count, draws, plan->seed, call->stream);
            const float *normals = plan->normals ? (const float *)plan->normals + row * draws * LANES : drawn;
            finite &= ((Run *)plan->run)(plan, shared, row, count, normals, tape, sums);
        }
        double *result = call->results + part * call->size;
        memcpy(result, sums, 8 * moments);
        double *by_lane = plan->by_lane ? result + moments : gradient;
        if (plan->backwards) ((Finish *)plan->finish)(plan, shared, sums + moments, by_lane);
        for (int64_t i = 0; !plan->by_lane && i < call->entries; i++) {
            const double *lanes = gradient + i * LANES;
            double total = lanes[0];
            for (int lane = 1; lane < LANES; lane++) total += lanes[lane];
            result[moments + i] = total;
        }
        if (!finite) atomic_compare_exchange_strong(&call->status, &(int){DONE}, NOT_FINITE);
    }
    give_back(buffer);
}

static int add_parts(const Call *call, int64_t start, int64_t count, double factor, double *restrict out) {
    double *restrict first = call->results + start;
    int finite = 1;
    for (int64_t part = 1; part < call->parts; part++)
        for (int64_t i = 0; i < count; i++) first[i] += first[part * call->size + i];
    for (int64_t i = 0; i < count; i++) out[i] = factor * first[i], finite &= fabs(out[i]) < INFINITY;
    return finite;
}

/* `gradient` receives plan->factor times the sum over paths. The status covers it, the controls and the costs. */
int simulate(const Plan *plan, const double *controls, uint64_t stream, int threads, double *gradient) {
    Call call = {plan, controls, stream, (plan->paths + LANES - 1) / LANES};
    const int64_t groups = (call.rows + GROUP - 1) / GROUP;
    call.parts = groups < plan->parts ? groups : plan->parts;
    call.moments = 2 * (plan->steps * plan->path + plan->terminal);
    call.entries = plan->backwards * plan->steps * plan->row;
    const int64_t moments = call.moments * LANES, entries = call.entries * (plan->by_lane ? LANES : 1);
    call.size = whole_lines(moments + entries + 1);
    Buffer *buffer = borrow(OF_CALL, call.parts * call.size);
    if (!buffer) return NO_MEMORY;
    call.results = buffer->numbers;
    share(run_parts, &call, (threads < call.parts ? threads : call.parts) - 1);
    int finite = add_parts(&call, moments, entries, plan->factor, gradient);
    if (plan->moments) add_parts(&call, 0, moments, 1, plan->moments);
    for (int64_t i = 0; i < plan->steps * plan->row; i++) finite &= fabs(controls[i]) < INFINITY;
    give_back(buffer);
    return call.status ? call.status : finite ? DONE : NOT_FINITE;
}
