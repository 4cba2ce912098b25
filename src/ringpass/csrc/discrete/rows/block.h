/* A block of wide messages walking round a ring together. */
#ifndef RP_DISCRETE_ROWS_BLOCK_H
#define RP_DISCRETE_ROWS_BLOCK_H

#include "edge.h"

typedef struct row_scratch {
    int64_t D, P, block; /* `block` rows walk together */
    edge_cache edges;
    double *evidence;           /* one wide row */
    double *arriving, *leaving; /* a block each: before and after a node's evidence */
    double *plain, *terms;      /* block x P plain numbers each */
    double *likelihoods;        /* LOADED_NODES plain rows */
    double *messages;           /* as many */
    double *matrices;           /* for load_matrices ... */
    int64_t most_matrices;      /* ... with room for so many */
    int32_t *sources;           /* two lists of states */
    double *forgetting_rows;    /* for forget_plainly */
    double shifts[MOST_ROWS];   /* row r is 2^shifts[r] times what is stored */
    rp_sum nats;                /* and all are exp(nats) times that */
} row_scratch;

static void take_row_scratch(row_scratch *s, rp_arena *arena, const rp_discrete_model *model,
                             int64_t matrices) {
    s->D = model->states;
    s->P = padded(s->D);
    s->block = RP_MIN(s->D + 1, MOST_ROWS);
    take_edge_cache(&s->edges, arena, model);
    s->evidence = take_rows(arena, 1, s->D);
    s->arriving = take_rows(arena, s->block, s->D);
    s->leaving = take_rows(arena, s->block, s->D);
    s->plain = take_doubles(arena, s->block * s->P);
    s->terms = take_doubles(arena, s->block * s->P);
    s->likelihoods = take_doubles(arena, LOADED_NODES * s->P);
    s->messages = take_doubles(arena, LOADED_NODES * s->P);
    s->most_matrices = model->per_edge ? matrices : 0;
    s->matrices = take_doubles(arena, s->most_matrices * padded(s->D * s->D) + RP_W);
    s->sources = (int32_t *)take(arena, 2 * s->P, sizeof(int32_t));
}

RP_INLINE double *nth_row(const row_scratch *s, double *rows, int64_t r) {
    return rows + r * 2 * s->P;
}

RP_NOINLINE void copy_rows(const row_scratch *s, double *out, const double *rows, int64_t count) {
    memcpy(out, rows, (size_t)(count * 2 * s->P) * sizeof(double));
}

RP_INLINE void reset_scales(row_scratch *s) {
    memset(s->shifts, 0, (size_t)s->block * sizeof(double));
    s->nats = (rp_sum){0, 0};
}

/* out = arriving * the evidence of a node, rescaled. */
static inline int apply_evidence(row_scratch *s, double *out, const ring *r, int64_t node,
                                 int64_t count) {
    const double top = row_from_logs(s->evidence, evidence_at(r, node), s->D);
    if (top != top) return RP_BAD_VALUE;
    rp_sum_add(&s->nats, top);
    for (int64_t i = 0; i < count; i++)
        s->shifts[i] +=
            row_multiply(nth_row(s, out, i), nth_row(s, s->arriving, i), s->evidence, s->P);
    return RP_OK;
}

/* arriving = rows * edge k, forward or backward. */
static inline int cross_edge(rp_run *run, row_scratch *s, const double *rows, const ring *r,
                             int64_t k, int backward, int64_t count) {
    const edge *e = edge_at(&s->edges, r, k, backward);
    cross(s->arriving, e, rows, count, s->D, s->plain);
    rp_sum_add(&s->nats, e->log_scale);
    return rp_tick(run, row_step_cost(s->D, count));
}

/* Two wide rows at node 0 of a ring that forgets. Its weight is (arrival, once round, dotted with
 * departure) over (arrival dotted with departure), so neither one's scale matters. */
typedef struct end_messages {
    double *arrival;   /* the forward message, without the node's evidence */
    double *departure; /* the backward message, with it */
    int64_t memory;    /* nodes over which a message was seen to forget its start; 0 if unknown */
} end_messages;

static void take_end_messages(end_messages *o, rp_arena *arena, int64_t D) {
    o->arrival = take_rows(arena, 1, D);
    o->departure = take_rows(arena, 1, D);
}

#endif
