/* How a job is shared out over lanes and threads, and what a back end provides for it. */
#ifndef RP_DYNAMICS_PLAN_H
#define RP_DYNAMICS_PLAN_H

#include "axes.h"
#include "job.h"

/* A run of nodes that one lane works on: one axis of a whole ring, or of a piece of one. */
typedef struct rp_span {
    int64_t member, ring, axis, first, length; /* `first` counts from the member's first node */
} rp_span;

typedef struct rp_dynamics_plan {
    const rp_dynamics_job *job; /* of one axis, with an outcome for each */
    rp_shape shapes[RP_SHAPES];
    int64_t rings;        /* of all members, each axis counting as one */
    int64_t longest;      /* ring */
    int64_t tile;         /* nodes that are moved into lanes at a time */
    int64_t held;         /* nodes whose gains are kept at a time: a multiple of `tile` */
    int64_t pieces;       /* zero if the rings stay whole */
    int64_t *first_piece; /* for each ring of all axes, and one more */
    rp_span *spans;  /* of the pieces; a piece's axes are neighbours, as they share its memory */
    double *records; /* one for each piece */
} rp_dynamics_plan;

/* Each phase works on one group of lanes, except RP_JOIN and RP_FINISH, which take one ring.
 * RP_REDUCE turns each piece into a single node. RP_JOIN solves the ring of those, which gives the
 * pieces their boundaries. RP_EXPAND solves the pieces, and RP_FINISH gathers their outcomes.
 * RP_WHOLE does all that for rings that are not cut, or whose pieces proved useless. */
enum { RP_WHOLE, RP_FILTER, RP_REDUCE, RP_JOIN, RP_EXPAND, RP_FINISH };

typedef struct rp_dynamics_table {
    int lanes;
    int64_t (*record_size)(int64_t d);                    /* doubles */
    int64_t (*worker_size)(const rp_dynamics_plan *plan); /* bytes */
    int (*run)(rp_run *run, const rp_dynamics_plan *plan, int phase, int64_t index, void *memory);
} rp_dynamics_table;
RP_DECLARE_TABLES(rp_dynamics_table, rp_dynamics);
extern const rp_dynamics_table rp_dynamics_doubled;

RP_INLINE rp_span rp_ring_span(const rp_dynamics_job *job, int64_t index) {
    const int64_t axes = RP_MAX(job->axes.count, 1), whole = index / axes,
                  ring = whole % job->rings;
    rp_span span = {whole / job->rings, ring, index % axes, 0, job->nodes};
    if (job->starts) {
        span.first = job->starts[ring];
        span.length = job->starts[ring + 1] - span.first;
    }
    return span;
}

/* Whether the job needs a forward pass, or its gains. */
RP_INLINE int rp_keeps_gains(const rp_dynamics_job *job) {
    return job->means || job->keeps_posterior;
}

#endif
