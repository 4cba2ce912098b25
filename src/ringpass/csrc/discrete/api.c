/* The public discrete calls: check the arguments, pick the back end, run its kernel. */
#include "call.h"

#define MOST_STATES (1 << 24)

static int describe(rp_potentials *p, int64_t D, int by_matrix, double *kept) {
    if (p->count < 0 || (p->count && !p->values)) return RP_BAD_ARGUMENT;
    if (rp_size_mul(p->count, D * D * 8) == RP_TOO_LARGE) return RP_BAD_ARGUMENT;
    const value_range range = RP_TABLE(rp_discrete, rp_backend_default())->survey(p, D, kept);
    if (kept) p->values = kept;
    if (!range.valid) return RP_BAD_VALUE;
    p->has_zeros = range.has_zeros;
    p->equal_rows = 1;
    for (int64_t m = 0; m < p->count && p->equal_rows; m++)
        for (int64_t i = m * D * D + D; i < (m + 1) * D * D && p->equal_rows; i++)
            p->equal_rows = p->values[i] == p->values[i - D];
    p->log_largest = p->logarithms       ? range.largest
                     : range.largest > 0 ? log(range.largest)
                                         : -INFINITY;
    p->log_smallest = p->logarithms ? range.smallest : log(range.smallest);
    /* Beyond these sizes the difference would be lost in rounding, or a scale in underflow. */
    const int resolved =
        p->logarithms ? fabs(p->log_largest) < 0x1p40 : p->log_smallest > RP_LEAST_NORMAL_LOG;
    if (by_matrix && resolved && p->count > 1)
        p->log_smallest = p->log_largest - (p->logarithms ? range.spread : log(range.spread));
    return RP_OK;
}

static int prepare(rp_discrete_model *model, int by_matrix, double *kept) {
    if (!model || model->states < 1 || model->states > MOST_STATES) return RP_BAD_ARGUMENT;
    model->prepared = 0;
    RP_TRY(describe(&model->edges, model->states, by_matrix, kept));
    RP_TRY(describe(&model->closing, model->states, by_matrix, NULL));
    model->prepared = 1;
    return RP_OK;
}

int rp_discrete_prepare(rp_discrete_model *model) { return prepare(model, 0, NULL); }
int rp_discrete_prepare_by_matrix(rp_discrete_model *model, double *kept) {
    return prepare(model, 1, kept);
}

/* Whether a logarithm that is not finite comes from the size of the evidence, and not from zeros.
 */
static int evidence_overflows(const ring *r) {
    double sum = 0;
    for (int64_t node = 0; r->evidence && node < r->n; node++) {
        double top = -INFINITY;
        for (int64_t j = 0; j < r->D; j++) top = RP_MAX(top, evidence_at(r, node)[j]);
        if (top == -INFINITY) return 0;
        sum += fabs(top);
    }
    return sum > DBL_MAX;
}

/* Whether the model holds the matrices that a ring of n nodes would read. */
static int ring_fits(const rp_discrete_model *model, int64_t n, int64_t first_edge,
                     int64_t closing) {
    if (n < 1 || first_edge < 0 || closing < 0) return 0;
    const int64_t needed = model->per_edge ? n - (model->closing.count > 0) : 1;
    return first_edge <= model->edges.count - needed &&
           (!model->closing.count || closing < model->closing.count);
}

static int batch_fits(const rp_discrete_model *model, const rp_discrete_batch *batch) {
    if (!batch || batch->rings < 0 || (batch->offsets && batch->offsets[0] != 0)) return 0;
    const int all_alike = !batch->offsets && !batch->first_edge && !batch->closing;
    for (int64_t i = 0; i < (all_alike ? RP_MIN(batch->rings, 1) : batch->rings); i++) {
        if (batch->offsets && batch->offsets[i + 1] <= batch->offsets[i]) return 0;
        if (!ring_fits(model, batch_length(batch, i), batch->first_edge ? batch->first_edge[i] : 0,
                       batch->closing ? batch->closing[i] : 0))
            return 0;
    }
    if (!batch->rings) return 1;
    const int64_t nodes =
        batch->offsets ? batch->offsets[batch->rings] : rp_size_mul(batch->rings, batch->nodes);
    return rp_size_mul(nodes, model->states * 64) < RP_TOO_LARGE;
}

static int is_usable(int kernel, const discrete_call *call) {
    if (!call->model || !call->model->prepared || call->draws < 0) return 0;
    if (kernel == KERNEL_UPDATE) return 1;
    const rp_discrete_smoothing *out = &call->out;
    if (out->pair_marginals && out->pair_counts) return 0;
    if ((out->pair_marginals || out->pair_counts) && !out->marginals) return 0;
    return batch_fits(call->model, call->batch);
}

int64_t rp_discrete_call_workspace(int kernel, discrete_call *call, const rp_options *options) {
    const int backend = rp_resolve_backend(options);
    if (backend < 0 || !is_usable(kernel, call)) return -1;
    rp_arena arena = rp_arena_on(NULL);
    call->workers = rp_resolve_workers(options);
    RP_TABLE(rp_discrete, backend)->kernels[kernel](NULL, call, &arena);
    return rp_arena_bytes(&arena);
}

int rp_discrete_call(int kernel, discrete_call *call, void *workspace, int64_t bytes,
                     const rp_options *options) {
    if (rp_resolve_backend(options) < 0) return RP_BAD_BACKEND;
    const int64_t needed = rp_discrete_call_workspace(kernel, call, options);
    if (needed < 0 || !workspace) return RP_BAD_ARGUMENT;
    const int64_t rings = call->batch ? call->batch->rings : 0;
    if (rings && !call->out.log_partition) return RP_BAD_ARGUMENT;
    if (bytes < needed) return RP_SMALL_WORKSPACE;
    rp_run run;
    rp_arena arena = rp_arena_on(workspace);
    RP_TRY(rp_enter(&run, options));
    const discrete_table *table = RP_TABLE(rp_discrete, run.options.backend);
    RP_TRY(rp_leave(&run, table->kernels[kernel](&run, call, &arena)));
    int status = RP_OK;
    for (int64_t i = 0; i < rings; i++) {
        if (fabs(call->out.log_partition[i]) < INFINITY) continue;
        const ring r = ring_of(call, i);
        if (evidence_overflows(&r)) return RP_BAD_VALUE;
        if (call->out.log_partition[i] == -INFINITY) status = RP_IMPOSSIBLE;
    }
    return status;
}

int64_t rp_discrete_smooth_workspace(const rp_discrete_model *model, const rp_discrete_batch *batch,
                                     const rp_discrete_smoothing *out, const rp_options *options) {
    if (!out) return -1;
    discrete_call call = {.model = model, .batch = batch, .out = *out};
    return rp_discrete_call_workspace(KERNEL_SMOOTH, &call, options);
}

int rp_discrete_smooth(const rp_discrete_model *model, const rp_discrete_batch *batch,
                       const rp_discrete_smoothing *out, void *workspace, int64_t bytes,
                       const rp_options *options) {
    if (!out) return RP_BAD_ARGUMENT;
    discrete_call call = {.model = model, .batch = batch, .out = *out};
    return rp_discrete_call(KERNEL_SMOOTH, &call, workspace, bytes, options);
}

int64_t rp_discrete_decode_workspace(const rp_discrete_model *model, const rp_discrete_batch *batch,
                                     const rp_options *options) {
    discrete_call call = {.model = model, .batch = batch};
    return rp_discrete_call_workspace(KERNEL_DECODE, &call, options);
}

int rp_discrete_decode(const rp_discrete_model *model, const rp_discrete_batch *batch,
                       int64_t *states, double *log_weight, void *workspace, int64_t bytes,
                       const rp_options *options) {
    if (!states) return RP_BAD_ARGUMENT;
    discrete_call call = {.model = model, .batch = batch, .states = states};
    call.out.log_partition = log_weight;
    return rp_discrete_call(KERNEL_DECODE, &call, workspace, bytes, options);
}

int64_t rp_discrete_sample_workspace(const rp_discrete_model *model, const rp_discrete_batch *batch,
                                     int64_t draws, const rp_options *options) {
    discrete_call call = {.model = model, .batch = batch, .draws = draws};
    return rp_discrete_call_workspace(KERNEL_SAMPLE, &call, options);
}

int rp_discrete_sample(const rp_discrete_model *model, const rp_discrete_batch *batch,
                       int64_t draws, const double *uniforms, int64_t *states,
                       double *log_partition, void *workspace, int64_t bytes,
                       const rp_options *options) {
    if (draws && (!uniforms || !states)) return RP_BAD_ARGUMENT;
    discrete_call call = {
        .model = model, .batch = batch, .draws = draws, .uniforms = uniforms, .states = states};
    call.out.log_partition = log_partition;
    return rp_discrete_call(KERNEL_SAMPLE, &call, workspace, bytes, options);
}

int64_t rp_discrete_update_workspace(const rp_discrete_model *model, const rp_options *options) {
    discrete_call call = {.model = model};
    return rp_discrete_call_workspace(KERNEL_UPDATE, &call, options);
}

int rp_discrete_update(const rp_discrete_model *model, const rp_messages *messages, int schedule,
                       double *residual, void *workspace, int64_t bytes,
                       const rp_options *options) {
    if (!model || !model->prepared || !messages || !residual) return RP_BAD_ARGUMENT;
    if (!messages->evidence || !messages->forward || !messages->backward) return RP_BAD_ARGUMENT;
    if (schedule != RP_PARALLEL && schedule != RP_SWEEP) return RP_BAD_ARGUMENT;
    if (!ring_fits(model, messages->nodes, messages->first_edge, messages->closing))
        return RP_BAD_ARGUMENT;
    discrete_call call = {
        .model = model, .messages = messages, .schedule = schedule, .residual = residual};
    return rp_discrete_call(KERNEL_UPDATE, &call, workspace, bytes, options);
}

void rp_discrete_exponentiate(double *values, int64_t count, int backend) {
    RP_TABLE(rp_discrete, backend)->exponentiate(values, count);
}
