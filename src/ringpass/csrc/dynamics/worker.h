/* One thread's memory, and the group of rings or pieces that it has in its lanes.
 *
 * The spans of a group end together. Positions count from the first node of the longest, and the
 * others are padded in front with nodes that are unobserved and leave the state as it is. */
#ifndef RP_DYNAMICS_WORKER_H
#define RP_DYNAMICS_WORKER_H

#include "plan.h"
#include "records.h"
#include "variants.h"

#define MOST_STEADY_WIDTH 4 /* beyond this m / d, a recorded step costs as much as a new one */
#define EACH_LANE(l) for (int l = 0; l < RP_W; l++)

/* A field on its way into lanes. One that is the same at every node is `fixed` once for all. */
typedef struct stream {
    rp_field field;
    int shape;
    int64_t size; /* of one axis */
    vd *fixed, *buffer;
} stream;

enum { TRANSITION, OFFSET, LOADING, ROOT, Y, MATRIX, NOISE, STREAMS };

typedef struct worker {
    rp_run *run;
    const rp_dynamics_plan *plan;
    const rp_dynamics_job *job;
    const kernels *sized;
    int64_t d;

    rp_span spans[RP_W]; /* unused lanes repeat the first */
    int used;
    int64_t length, padded; /* of the longest span; the most that another is shorter */
    vd padding;
    stream streams[STREAMS];
    vd *values, *weights, *matrices;             /* a tile's independent observations */
    vd *lower, *variances, *whitened, *all_seen; /* the noise as L D L', and L^-1 H */
    int whitened_all_seen;

    vd *gains, *loads, *checkpoints;
    vd *top;               /* the gains of the tile that was kept last; they fill from the end */
    unsigned char *steady; /* for each tile: it has one edge's gains, and then each edge's c */
    ledger ledger;
    int warmed;    /* the backward pass has fetched the outputs */
    int64_t reach; /* the loads before this position are zero, and were not written */
    vd *means, *covariances, *cross;
    vd *message, *second, *third, *earlier, *composite, *head, *state, *first_shared;
    vd *edge, *edge_gains, *edge_load, *start_gains, *prior_gains, *zeros, *spare;
} worker;

RP_NOINLINE vd *take(rp_arena *arena, int64_t count, int64_t size) {
    return (vd *)rp_take(arena, rp_size_mul(count, size), sizeof(vd));
}

static int64_t take_worker(worker *w, const rp_dynamics_plan *plan, void *memory) {
    const rp_dynamics_job *job = plan->job;
    const int64_t d = job->d, m = job->m, block = d * d, tiled = plan->tile;
    const int64_t held = rp_keeps_gains(job) && !job->filter ? plan->held : tiled;
    const int shapes[STREAMS] = {RP_STATE_BLOCK, RP_STATE_VECTOR, RP_STATE_BLOCK, RP_STATE_BLOCK,
                                 RP_OBSERVATION, RP_MATRIX,       RP_NOISE};
    const rp_field fields[STREAMS] = {
        job->edges.transition, job->edges.offset, job->edges.loading, job->edges.root, job->y,
        job->matrix,           job->noise};
    rp_arena arena = rp_arena_on(memory), *a = &arena;
    w->plan = plan, w->job = job, w->d = d, w->sized = kernels_for(d);
    EACH(i, 0, STREAMS) {
        const int64_t size = plan->shapes[shapes[i]].rows * plan->shapes[shapes[i]].columns;
        w->streams[i] =
            (stream){fields[i], shapes[i], size, take(a, 1, size), take(a, tiled, size)};
    }
    w->values = take(a, tiled, m), w->weights = take(a, tiled, m);
    w->matrices = take(a, tiled, m * d);
    w->lower = take(a, job->independent ? 0 : m, m), w->variances = take(a, 2, m);
    w->whitened = take(a, m, d), w->all_seen = take(a, 1, m);
    w->gains = take(a, held, GAINS(d)), w->loads = take(a, held, block);
    w->steady = (unsigned char *)rp_take(a, held / tiled, 1);
    w->ledger.map = NULL, w->ledger.inputs = d + m;
    const int narrow = m <= MOST_STEADY_WIDTH * d;
    if (job->y.data && narrow &&
        !(job->edges.transition.node_step | job->edges.root.node_step | job->matrix.node_step |
          job->noise.node_step)) {
        w->ledger.map = take(a, 2 * d + m, d + m), w->ledger.weights = take(a, 1, m);
        w->ledger.gains = take(a, 1, GAINS(d));
    }
    w->checkpoints = take(a, held == plan->held ? plan->longest / held + 1 : 0, MESSAGE(d));
    w->means = take(a, tiled, d);
    w->covariances = take(a, tiled, block), w->cross = take(a, tiled, block);
    w->message = take(a, 1, MESSAGE(d)), w->second = take(a, 1, MESSAGE(d));
    w->third = take(a, 1, MESSAGE(d)), w->earlier = take(a, 1, MESSAGE(d));
    w->composite = take(a, 1, COMPOSITE(d)), w->head = take(a, 1, COMPOSITE(d));
    w->state = take(a, 1, STATE(d)), w->first_shared = take(a, 1, block);
    w->edge = take(a, 4, block + d), w->edge_load = take(a, 1, block);
    w->edge_gains = take(a, 1, GAINS(d)), w->start_gains = take(a, 1, GAINS(d));
    w->prior_gains = take(a, 1, GAINS(d));
    w->zeros = take(a, 1, block), w->spare = take(a, 1, SPARE(d));
    return rp_size_add(arena.used, RP_ALIGNMENT);
}

#endif
