/* One call of a kernel, and the table of kernels that each back end fills. */
#ifndef RP_DISCRETE_CALL_H
#define RP_DISCRETE_CALL_H

#include "ring.h"

/* Chains that each have room for `nodes` nodes. The batch gives their lengths. The model holds
 * logarithms: one matrix for all edges, and a closing edge with equal rows. */
typedef struct padded_chains {
    int64_t nodes;
    int single;           /* the next three hold floats, or else doubles */
    const void *evidence; /* [chain][node][D] */
    void *marginals;      /* the same; may be null */
    void *pair_counts;    /* [chain][D][D], without the closing edge; needs the marginals */
    const double *ends;   /* [2][D]: more evidence for the first and the last node; may be null */
    int64_t ends_stride;  /* from one chain's to the next */
} padded_chains;

/* Everything that a call brings; which fields are set depends on the kernel. */
typedef struct discrete_call {
    const rp_discrete_model *model;
    const rp_discrete_batch *batch;
    rp_discrete_smoothing out; /* decoding puts its log weights in `log_partition` */
    int transitions_only;      /* pair counts leave the closing edge out */
    double *log_marginals;     /* [node][D]; asking for them turns pruning off */
    const padded_chains *padded;

    /* Filtering: the probability at each node that the ring ends in each of some states. They must
     * include every state that the closing edge leaves. */
    const int64_t *destinations;
    int64_t destination_count;
    double *destination_probabilities; /* [node][destination] */

    int64_t *states; /* [draw][node] */
    int64_t draws;
    const double *uniforms;

    const rp_messages *messages;
    int schedule;
    double *residual;

    uint32_t *paths; /* [ring], zero on entry; may be null */
    int workers;
} discrete_call;

static inline ring ring_of(const discrete_call *call, int64_t index) {
    ring r = ring_at(call->model, call->batch, index);
    r.prunes = !call->log_marginals;
    r.paths = call->paths ? call->paths + index : NULL;
    return r;
}

static inline ring_output output_of(const discrete_call *call, const ring *r, int64_t index) {
    ring_output all = {.marginals = call->out.marginals,
                       .pair_marginals = call->out.pair_marginals,
                       .transitions_only = call->transitions_only};
    if (call->out.pair_counts) all.pair_counts = call->out.pair_counts + index * r->D * r->D;
    if (call->log_marginals) all.log_marginals = call->log_marginals + r->first_node * r->D;
    return output_from(&all, r->D, r->first_node);
}

/* A kernel lays its workspace out in the arena, and stops there if `run` is null. */
typedef int (*discrete_kernel)(rp_run *run, const discrete_call *call, rp_arena *arena);
enum {
    KERNEL_SMOOTH,
    KERNEL_PADDED,
    KERNEL_FILTER,
    KERNEL_DECODE,
    KERNEL_SAMPLE,
    KERNEL_UPDATE,
    KERNEL_COUNT
};

/* The range of some potentials or logarithms. */
typedef struct value_range {
    double largest, smallest; /* over those that are not zero, or its logarithm */
    double spread;            /* the widest ratio, or difference, of two such in one matrix */
    int has_zeros, valid;
} value_range;

typedef struct discrete_table {
    discrete_kernel kernels[KERNEL_COUNT];
    value_range (*survey)(const rp_potentials *p, int64_t D, double *copy);
    void (*exponentiate)(double *values, int64_t count);
} discrete_table;

RP_DECLARE_TABLES(discrete_table, rp_discrete);

/* The rest is for the Cython layer, and not public. */

/* As rp_discrete_prepare, but `log_smallest` is raised until its distance from `log_largest` is the
 * widest within one matrix. The kernels scale each matrix by itself, and need no more. The edges
 * are copied to `kept`, where the model then points. */
int rp_discrete_prepare_by_matrix(rp_discrete_model *model, double *kept);

/* Any kernel, with every option of discrete_call; otherwise like the public pairs of calls. */
int64_t rp_discrete_call_workspace(int kernel, discrete_call *call, const rp_options *options);
int rp_discrete_call(int kernel, discrete_call *call, void *workspace, int64_t bytes,
                     const rp_options *options);

/* exp() in place on values of at most zero. */
void rp_discrete_exponentiate(double *values, int64_t count, int backend);

#endif
