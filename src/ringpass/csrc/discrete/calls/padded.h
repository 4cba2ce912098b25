/* Smoothing padded chains where they lie, in floats or doubles: for the gradient layers, whose
 * copies would cost a third as much again. There is no other way to fall back on here, so a chain
 * that cannot go abreast gets NaN, and the caller takes the general call. */
#ifndef RP_DISCRETE_CALLS_PADDED_H
#define RP_DISCRETE_CALLS_PADDED_H

#include "../rows/abreast.h"
#include "order.h"

typedef struct padded_scratch {
    row_scratch rows;
    double *ends, *memory;
} padded_scratch;

typedef struct padded_job {
    const discrete_call *call;
    padded_scratch *scratch;
    int64_t *order;
} padded_job;

/* The address of an entry in an array that may be null. */
RP_INLINE void *padded_entry(const padded_chains *all, const void *array, int64_t entry) {
    return array ? (char *)array + entry * (all->single ? 4 : 8) : NULL;
}

/* Set a chain's ends, and return the logarithm of their scales. */
static double load_padded_ends(const discrete_call *call, row_scratch *s, int64_t index,
                               const abreast_chain *c) {
    const padded_chains *all = call->padded;
    const int64_t D = s->D;
    const double *ends = all->ends ? all->ends + index * all->ends_stride : NULL;
    double *logs = s->messages;
    rp_sum nats = {0, 0};
    if (all->single) widen_floats(logs, (const float *)c->evidence, D);
    else memcpy(logs, c->evidence, (size_t)D * sizeof(double));
    for (int64_t j = 0; j < D; j++) {
        logs[j] = logs[j] + (ends ? ends[j] : 0) + call->model->closing.values[j];
        logs[D + j] = ends ? ends[D + j] : 0;
    }
    exponentiate_rows(c->ends, logs, 2, D, 0, &nats);
    return rp_sum_value(nats);
}

static int padded_task(rp_run *run, void *argument, int64_t index, int thread) {
    const padded_job *job = (const padded_job *)argument;
    const discrete_call *call = job->call;
    const padded_chains *all = call->padded;
    padded_scratch *own = &job->scratch[thread];
    const int64_t D = own->rows.D, first = index * ABREAST;
    const int count = (int)RP_MIN(ABREAST, call->batch->rings - first);
    abreast_chain chains[ABREAST];
    double offsets[ABREAST];
    int sound;
    for (int row = 0; row < count; row++) {
        const int64_t at = in_order(job->order, first + row);
        chains[row] =
            (abreast_chain){.length = batch_length(call->batch, at),
                            .evidence = padded_entry(all, all->evidence, at * all->nodes * D),
                            .marginals = padded_entry(all, all->marginals, at * all->nodes * D),
                            .counts = padded_entry(all, all->pair_counts, at * D * D),
                            .ends = own->ends + 2 * row * own->rows.P};
        offsets[row] = load_padded_ends(call, &own->rows, at, &chains[row]);
    }
    RP_TRY(smooth_abreast(run, &own->rows, call->model, own->memory, chains, count, all->single,
                          &sound));
    for (int row = 0; row < count; row++) {
        const int64_t at = in_order(job->order, first + row);
        call->out.log_partition[at] = sound ? offsets[row] + chains[row].log_weight : NAN;
        if (call->paths && sound) call->paths[at] = PATH_ABREAST;
    }
    return RP_OK;
}

static int smooth_padded(rp_run *run, const discrete_call *call, rp_arena *arena) {
    const int64_t D = call->model->states;
    const int64_t size = abreast_size(D, call->padded->marginals ? batch_longest(call->batch) : 0);
    const int threads =
        affordable_workers(call, useful_workers(call, chain_node_cost(D)), rp_size_mul(size, 8));
    padded_scratch measured;
    padded_job job = {call, (padded_scratch *)take(arena, threads, sizeof measured), NULL};
    job.order = take_order(arena, call->batch);
    for (int i = 0; i < threads; i++) {
        padded_scratch *own = run ? &job.scratch[i] : &measured;
        take_row_scratch(&own->rows, arena, call->model, 1);
        own->ends = take_doubles(arena, 2 * ABREAST * padded(D));
        own->memory = take_doubles(arena, size);
    }
    if (!run) return RP_OK;
    sort_rings(job.order, call->batch);
    return rp_spread(run, threads, rp_ceil_div(call->batch->rings, ABREAST), padded_task, &job);
}

#endif
