/* One thread's scratch for any of the strategies. */
#ifndef RP_DISCRETE_STRATEGIES_WORKER_H
#define RP_DISCRETE_STRATEGIES_WORKER_H

#include "../plan.h"
#include "../rows/wide_chain.h"
#include "../tiles/smooth.h"
#include "forgetting.h"

typedef struct low_rank_scratch {
    double *probes; /* [MOST_SKETCH_ROWS][P]: Gaussian rows, of which the first `drawn` are there */
    int64_t drawn;
    double *basis, *factor, *spare; /* [MOST_SKETCH_ROWS][P] each */
    double *weights;                /* [2][P] */
    double *counts;                 /* [D][D], if pair counts are wanted */
} low_rank_scratch;

#define MOST_SKETCH_ROWS (MOST_RANK + 2 * RP_RANK_CHECK_ROWS)

typedef struct worker {
    row_scratch rows;
    stretch stretches[2];
    end_messages ends[LANES];
    history history;
    tile tile;
    lane_closing closing;
    low_rank_scratch low_rank;
    double *store;        /* per-node memory, shared by the history, the tile and plain rows */
    double *starts;       /* [D][LANES], or the two ends of each chain abreast */
    double *plain_ends;   /* [2][P]: a chain's first forward and last backward message */
    double *matrices;     /* three wide D x D matrices, for transfer.h */
    double *piece_memory; /* a record for each piece */
    int64_t *piece_list;
} worker;

/* A piece's record: four messages of D numbers, and then these. */
enum { PIECE_START, PIECE_END, PIECE_LAST_FORWARD, PIECE_FIRST_BACKWARD, PIECE_MESSAGES };
enum { PIECE_LOG_WEIGHT, PIECE_WENT_WIDE, PIECE_COUNTS };
/* For transfer.h it goes on with three wide D x D matrices. */
enum { OWN_MATRIX, AFTER_MATRIX, OUTSIDE_MATRIX, TRANSFER_MATRICES };

RP_INLINE int64_t matrix_size(int64_t D) { return D * 2 * padded(D); }

RP_INLINE int64_t piece_record_size(const smoothing_plan *plan, int matrices) {
    const int64_t D = plan->D;
    return PIECE_MESSAGES * D + PIECE_COUNTS + (plan->call->out.pair_counts ? D * D : 0) +
           matrices * matrix_size(D);
}

/* Doubles of the store that plain rows use. */
static int64_t plain_store_size(const smoothing_plan *plan, int64_t longest) {
    const int64_t D = plan->D, terms = RP_MIN(D, MOST_PLAIN_TERMS);
    if (!plan->use_plain) return 0;
    const int64_t rings = RP_MIN(rp_size_mul(longest, plain_node_size(D, terms)), PLAIN_DOUBLES);
    const int64_t piece = RP_MIN(longest, longest_plain_piece(D, longest) + 1);
    const int64_t halves = may_have_low_rank(plan) ? low_rank_doubles(D, longest) : 0;
    const int64_t nodes = RP_MAX(RP_MAX(rings, halves), piece * plain_node_size(D, 1));
    return plain_fixed_size(D, terms, plan->pairs) + (plan->needed == NEED_PARTITION ? 0 : nodes);
}

/* The same for a tile. */
static int64_t tile_store_size(const smoothing_plan *plan, int64_t longest) {
    const int64_t D = plan->D;
    const int keep = plan->needed != NEED_PARTITION || can_transfer(plan, longest);
    const int64_t length =
        RP_MAX(RP_MIN(longest, plan->longest_grouped), keep ? longest_piece(plan, longest) + 1 : 0);
    const int64_t rings =
        D <= MOST_CONDITIONED_STATES ? tile_size(D, plan->layout, KEEPS_INPUT, length) : 0;
    const int64_t with_terms = RP_MIN(length, longest_with_terms(D, plan->layout));
    const int64_t terms = with_terms ? tile_size(D, plan->layout, KEEPS_TERMS, with_terms) : 0;
    return RP_MAX(RP_MAX(rings, terms), tile_size(D, plan->layout, KEEPS_MESSAGES, length)) * LANES;
}

static void take_low_rank(low_rank_scratch *l, rp_arena *arena, const smoothing_plan *plan) {
    const int64_t P = padded(plan->D);
    l->drawn = 0;
    l->probes = take_doubles(arena, MOST_SKETCH_ROWS * P);
    l->basis = take_doubles(arena, MOST_SKETCH_ROWS * P);
    l->factor = take_doubles(arena, MOST_SKETCH_ROWS * P);
    l->spare = take_doubles(arena, MOST_SKETCH_ROWS * P);
    l->weights = take_doubles(arena, 2 * P);
    l->counts = take_doubles(arena, plan->call->out.pair_counts ? plan->D * plan->D : 0);
}

RP_NOINLINE void take_worker(worker *w, rp_arena *arena, const smoothing_plan *plan,
                             int64_t longest) {
    const rp_discrete_model *model = plan->call->model;
    const int64_t D = plan->D;
    const int grouped = plan->longest_grouped > 0, transfer = can_transfer(plan, longest);
    const int tiled = plan->use_tiles && (grouped || longest >= SHORTEST_IN_PIECES);
    take_row_scratch(&w->rows, arena, model,
                     plan->needed == NEED_PARTITION ? 1 : RP_MIN(longest, kept_matrices(D)));
    take_forgetting_rows(&w->rows, arena, model);
    for (int end = 0; end < 2; end++) take_stretch(&w->stretches[end], arena, D);
    for (int lane = 0; lane < (grouped ? LANES : 1); lane++)
        take_end_messages(&w->ends[lane], arena, D);
    take_history(&w->history, arena, &w->rows, longest, plan->needed != NEED_PARTITION,
                 plan->pairs);
    int64_t store =
        RP_MAX(plain_store_size(plan, longest), tiled ? tile_store_size(plan, longest) : 0);
    if (plan->use_abreast)
        store = RP_MAX(store, abreast_size(D, RP_MIN(longest, plan->longest_grouped)));
    w->store = w->history.rows;
    take_doubles(arena, RP_MAX(0, store - w->history.capacity * 2 * padded(D)));

    const int64_t count = most_pieces(plan, longest);
    w->piece_memory = take_doubles(
        arena, rp_size_mul(count, piece_record_size(plan, transfer * TRANSFER_MATRICES)));
    w->piece_list = (int64_t *)take(arena, count, sizeof(int64_t));
    w->starts = take_lanes(arena, plan->use_abreast ? 2 * padded(D) : D);
    w->plain_ends = take_doubles(arena, 2 * padded(D));
    w->matrices = take_rows(arena, transfer ? 3 * D : 0, D);
    if (may_have_low_rank(plan)) take_low_rank(&w->low_rank, arena, plan);
    if (!tiled) return;
    take_tile(&w->tile, arena, model, plan->layout, w->store, plan->pairs);
    if (D <= MOST_CONDITIONED_STATES && (grouped || transfer))
        take_lane_closing(&w->closing, arena, D, plan->pairs);
}

/* Scratch for `count` threads; null if the arena only measures. */
static worker *take_workers(rp_arena *arena, const smoothing_plan *plan, int64_t longest,
                            int count) {
    worker measured, *workers = (worker *)take(arena, count, sizeof(worker));
    for (int i = 0; i < count; i++)
        take_worker(workers ? &workers[i] : &measured, arena, plan, longest);
    return workers;
}

static int64_t worker_bytes(const smoothing_plan *plan, int64_t longest) {
    rp_arena one = rp_arena_on(NULL);
    take_workers(&one, plan, longest, 1);
    return one.used;
}

/* What a tile of chains has to keep. */
RP_INLINE tile_keeps keeps_for(const ring_output *out) {
    return wants_backward(out) ? KEEPS_MESSAGES : KEEPS_NOTHING;
}

/* The chain over `steps` edges from a node, without outputs. */
RP_INLINE chain chain_from(const ring *r, int64_t node, int64_t steps) {
    return (chain){
        steps + 1, evidence_at(r, node), r->edges + node * r->edge_stride, {0}, steps + 1};
}

/* Mark the results of a ring that turned out impossible. */
static int mark_if_impossible(const ring *r, const ring_output *out, double log_partition) {
    if (log_partition > -INFINITY) return RP_OK;
    fill(out->marginals, r->n * r->D, NAN);
    fill(out->log_marginals, r->n * r->D, NAN);
    fill(out->pair_marginals, r->n * r->D * r->D, NAN);
    fill(out->pair_counts, r->D * r->D, NAN);
    return check_evidence(r);
}

#endif
