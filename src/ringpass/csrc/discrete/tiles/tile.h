/* A tile is LANES chains side by side (whole rings, or pieces of one), in plain doubles that are
 * rescaled by powers of two. This file sets one up and loads it.
 *
 * Across mixing edges underflow is harmless. Otherwise the tile is `checked`: once a lane holds a
 * number so small that a product could underflow, it carries a bound on its loss (tiles/loss.h). A
 * lane fails if that could matter, and its chain goes to wide rows. */
#ifndef RP_DISCRETE_TILES_TILE_H
#define RP_DISCRETE_TILES_TILE_H

#include "../rows/edge.h"
#include "lanes.h"

#define ALL_CHAINS ((1u << LANES) - 1)

/* Entries between arrays: addresses a multiple of 4 KB apart make loads wait for other stores. */
#define STAGGER 11

/* Run `call` with the state count as a constant where that pays. */
#define WITH_STATES(states, call) \
    switch (RP_W > 1 ? states : 0) { \
    case 2: ON_STATES(2, call) break; \
    case 3: ON_STATES(3, call) break; \
    case 4: ON_STATES(4, call) break; \
    default: ON_STATES(states, call) \
    }
#define ON_STATES(states, call) \
    { \
        const int64_t D = (states); \
        call; \
    }

typedef struct chain {
    int64_t length;         /* nodes; there is one edge fewer */
    const double *evidence; /* [length][D]; may be null */
    const double *edges;    /* [D][D], or [length - 1][D][D] */
    ring_output out;
    int64_t marginals; /* nodes whose marginals are written */
} chain;

typedef enum { EDGES_SHARED, EDGES_PER_LANE, EDGES_PER_NODE } edge_layout;

/* Rings are passed once for each state of their first node. If those terms' messages would spill
 * from the second cache, it is faster to keep only the input and replay them a chunk at a time. */
typedef enum { KEEPS_NOTHING, KEEPS_INPUT, KEEPS_MESSAGES, KEEPS_TERMS } tile_keeps;

typedef struct tile {
    const rp_discrete_model *model;
    int64_t D, chunk; /* `chunk` nodes are loaded or stored at once, and stay in the first cache */
    edge_layout layout;
    int checked;
    int64_t rescale_mask; /* a message is rescaled at node 1, and where node & this is zero */

    chain chains[LANES];
    int64_t length, shortest; /* of the longest chain, and of the shortest */
    double lengths[LANES];
    unsigned failed; /* a bit for each lane */
    runs evidence_runs, edge_runs, marginal_runs;
    const edge *shared[2];         /* plain and transposed */
    double edge_log_scales[LANES]; /* zero if each node's is in `nats` */

    unsigned lossy;            /* lanes in which something may have underflowed */
    unsigned idle;             /* lanes whose start is exactly zero */
    double start_loss[LANES];  /* in each entry of `start`; the caller may set it */
    double *loss, *spare_loss; /* bounds on the error of the forward message, in its units */
    double *last_loss;         /* the same for `last` */

    /* Per node, or reused by every chunk, as `keeps` says. Each entry is LANES doubles. */
    tile_keeps keeps;
    double *nodes; /* the memory behind the next five */
    double *evidence, *edges, *forward, *scales, *checkpoints;

    double *start, *end; /* the first forward message (with evidence), and the last backward one */
    double *last;        /* the forward message at each chain's last node ... */
    double exponents[LANES]; /* ... times 2^exponents ... */
    rp_sum nats[LANES]; /* ... times exp(nats), the evidence maxima after the first node's ... */
    double first_nats[LANES];
    double *backward, *staging, *departing, *counts, *pairs, *lane_edges;
    double *panels[2]; /* forward and departing messages that wait to be counted */
    int64_t packed;    /* how many */
} tile;

/* Entries that a node takes. */
RP_INLINE int64_t tile_node_size(int64_t D, edge_layout layout, tile_keeps keeps) {
    const int64_t terms = keeps == KEEPS_TERMS ? D : 1;
    const int64_t messages =
        keeps == KEEPS_INPUT ? rp_ceil_div(D * D, tile_chunk(D)) : terms * (D + 1);
    return D + messages + (layout == EDGES_PER_NODE ? D * D : 0);
}

/* Entries for chains of some length. */
RP_INLINE int64_t tile_size(int64_t D, edge_layout layout, tile_keeps keeps, int64_t length) {
    const int64_t chunk = tile_chunk(D);
    return (length + chunk) * tile_node_size(D, layout, keeps) + (chunk + 1) * (D + 1) +
           (D + 2) * STAGGER + RP_W;
}

/* `nodes` has room for tile_size entries. */
static void take_tile(tile *t, rp_arena *arena, const rp_discrete_model *model, edge_layout layout,
                      double *nodes, int pairs) {
    const int64_t D = model->states;
    t->model = model;
    t->D = D;
    t->chunk = tile_chunk(D);
    t->layout = layout;
    t->nodes = nodes;
    t->start = take_lanes(arena, D);
    t->end = take_lanes(arena, D);
    t->last = take_lanes(arena, D);
    t->loss = take_lanes(arena, D);
    t->spare_loss = take_lanes(arena, D);
    t->last_loss = take_lanes(arena, D);
    t->backward = take_lanes(arena, D);
    t->staging = take_lanes(arena, t->chunk * D);
    t->departing = take_lanes(arena, t->chunk * D + COUNT_BLOCK);
    t->counts = take_lanes(arena, pairs ? D * D : 0);
    t->pairs = take_lanes(arena, pairs ? D * D : 0);
    for (int side = 0; side < 2; side++)
        t->panels[side] = take_lanes(
            arena, pairs && D >= FEWEST_PANEL_STATES ? (D + PANEL_WIDTH) * COUNTED_STEPS : 0);
    t->lane_edges = take_lanes(arena, layout == EDGES_PER_LANE ? D * D : 0);
}

/* Gather matrices first ... end - 1 of each run, and scale each by itself as pack_plain does.
 * log_scales[LANES] gets the sum of their logarithms. */
static void gather_potentials(double *lanes, const runs *rs, int64_t first, int64_t end, int64_t D,
                              int logarithms, double *log_scales) {
    const int64_t size = D * D;
    prefetcher next = prefetch_from(rs, end * size + 7, (2 * end - first) * size);
    /* Beyond a chain's end come edges whose scale is one. */
    gather_lanes(lanes, rs, first * size, end * size, logarithms ? 0 : 0.5);
    vd sums[2] = {v_zero(), v_zero()};
    for (double *matrix = lanes; matrix < lanes + (end - first) * size * LANES;
         matrix += size * LANES) {
        vd tops[2] = {v_set(-INFINITY), v_set(-INFINITY)}, factors[2];
        for (int64_t i = 0; i < size * LANES; i += LANES)
            EACH_HALF(h) tops[h / RP_W] = v_max(tops[h / RP_W], v_load(matrix + i + h));
        RP_UNROLL for (int h = 0; h < 2; h++) {
            const vd scale = logarithms
                                 ? v_select(v_lt(v_set(-INFINITY), tops[h]), tops[h], v_zero())
                                 : potential_exponent(tops[h]);
            sums[h] = v_add(sums[h], scale);
            factors[h] = logarithms ? scale : v_scale(v_set(1), v_sub(v_zero(), scale));
        }
        for (int64_t i = 0; i < size * LANES; i += LANES)
            EACH_HALF(h) {
                const vd x = v_load(matrix + i + h);
                v_store(matrix + i + h,
                        logarithms ? v_sub(x, factors[h / RP_W]) : v_mul(x, factors[h / RP_W]));
            }
        if (!logarithms) prefetch_some(&next, size);
    }
    if (logarithms) exponentiate_lanes(lanes, (end - first) * size, &next);
    EACH_HALF(h) v_store(log_scales + h, v_mul(sums[h / RP_W], v_set(logarithms ? 1 : RP_LN2)));
}

/* Begin on the first `count` of t->chains; the other lanes shadow the first, and write nothing. */
static void begin_tile(tile *t, edge_cache *cache, const ring *r, int count, tile_keeps keeps) {
    const int64_t D = t->D;
    t->length = 1;
    t->shortest = INT64_MAX;
    for (int lane = 0; lane < LANES; lane++) {
        chain *c = &t->chains[lane];
        if (lane >= count) {
            *c = t->chains[0];
            c->out = (ring_output){0};
        }
        t->length = RP_MAX(t->length, c->length);
        t->shortest = RP_MIN(t->shortest, c->length);
        t->lengths[lane] = (double)c->length;
        t->nats[lane] = (rp_sum){0, 0};
        t->start_loss[lane] = t->edge_log_scales[lane] = 0;
        set_run(&t->marginal_runs, lane, c->out.marginals, c->marginals * D);
        set_run(&t->evidence_runs, lane, c->evidence, c->length * D);
        set_run(&t->edge_runs, lane, c->edges,
                (t->layout == EDGES_PER_NODE ? c->length - 1 : 1) * D * D);
    }
    t->failed = 0;
    t->lossy = is_narrow(&t->model->edges) ? 0 : ALL_CHAINS;
    t->keeps = keeps;
    /* A mixing edge shrinks a message by at most its spread, so small spreads can add up for a
     * while. */
    const int gentle = !t->checked && is_mixing(&t->model->edges) &&
                       log_spread(&t->model->edges) * (double)t->chunk <= 2 * RP_NARROW_NATS;
    t->rescale_mask = gentle ? t->chunk - 1 : 0;
    const int64_t nodes = keeps == KEEPS_NOTHING ? t->chunk : rp_round_up(t->length, t->chunk);
    const int64_t messages = keeps >= KEEPS_MESSAGES ? nodes : t->chunk;
    t->evidence = t->nodes;
    t->edges = t->evidence + nodes * D * LANES;
    /* A replay puts one more message before the first. */
    t->forward =
        t->edges + ((t->layout == EDGES_PER_NODE ? nodes * D * D : 0) + D + STAGGER) * LANES;
    t->scales = t->forward + (messages * D + STAGGER) * LANES;
    t->checkpoints = t->scales + messages * LANES;

    if (t->layout == EDGES_PER_LANE) {
        t->edges = t->lane_edges;
        gather_potentials(t->edges, &t->edge_runs, 0, 1, D, t->model->edges.logarithms,
                          t->edge_log_scales);
    } else if (t->layout == EDGES_SHARED) {
        ring longer = *r;
        longer.n = 2; /* so that edge 0 is not the closing one */
        t->shared[0] = plain_edge_at(cache, &longer, 0, 0);
        t->shared[1] = plain_edge_at(cache, &longer, 0, 1);
        fill(t->edge_log_scales, LANES, t->shared[0]->log_scale);
    }
}

RP_INLINE int64_t slot(const tile *t, int64_t node) {
    return t->keeps == KEEPS_NOTHING ? node & (t->chunk - 1) : node;
}

RP_INLINE int64_t message_slot(const tile *t, int64_t node) {
    return t->keeps >= KEEPS_MESSAGES ? node : node & (t->chunk - 1);
}

/* The edge that leaves a node, if the lanes have their own. */
RP_INLINE double *lane_edge(const tile *t, int64_t node) {
    return t->edges + (t->layout == EDGES_PER_NODE ? slot(t, node) * t->D * t->D * LANES : 0);
}

/* Make each node's largest logarithm zero, and validate them on the way. */
RP_INLINE void subtract_maxima(tile *t, int64_t first, int64_t end, const int64_t D) {
    const int checked = t->checked;
    for (int h = 0; h < LANES; h += RP_W) {
        double *at = t->evidence + slot(t, first) * D * LANES + h, sums[RP_W];
        vd sum = v_zero(), poison = v_zero();
        unsigned small = 0;
        for (int64_t node = first; node < end; node++, at += D * LANES) {
            vd top = v_load(at), total = top;
            RP_UNROLL_BY_FOUR for (int64_t j = 1; j < D; j++) {
                top = v_max(top, v_load(at + j * LANES));
                total = v_add(total, v_load(at + j * LANES));
            }
            /* NaN or +inf anywhere leaves `total` not below +inf. */
            poison = v_select(v_lt(total, v_set(INFINITY)), poison, v_set(1));
            if (node) sum = v_add(sum, top);
            else v_store(t->first_nats + h, top);
            for (int64_t j = 0; checked && j < D; j++) {
                const vd x = v_load(at + j * LANES);
                small |= m_bits(m_and(v_lt(v_set(-INFINITY), x),
                                      v_lt(v_sub(x, top), v_set(RP_SMALLEST_SAFE_LOG))));
            }
            RP_UNROLL_BY_FOUR for (int64_t j = 0; j < D; j++)
                v_store(at + j * LANES, v_sub(v_load(at + j * LANES), top));
        }
        t->failed |= m_bits(v_lt(v_zero(), poison)) << h;
        t->lossy |= small << h;
        v_store(sums, sum);
        for (int l = 0; l < RP_W; l++) rp_sum_add(&t->nats[h + l], sums[l]);
    }
}

/* Load the evidence of the chunk that starts at a node. */
static void load_evidence(tile *t, int64_t first) {
    const int64_t end = RP_MIN(first + t->chunk, t->length), size = t->D * LANES;
    double *evidence = t->evidence + slot(t, first) * size;
    gather_lanes(evidence, &t->evidence_runs, first * t->D, end * t->D, 0);
    WITH_STATES(t->D, subtract_maxima(t, first, end, D))
    prefetcher next = prefetch_from(&t->evidence_runs, end * t->D + 7, (end + t->chunk) * t->D);
    exponentiate_lanes(evidence, (end - first) * t->D, &next);
}

/* Load the edges that leave the nodes of that chunk. */
static void load_edges(tile *t, int64_t first) {
    double log_scales[LANES];
    if (t->layout != EDGES_PER_NODE) return;
    gather_potentials(lane_edge(t, first), &t->edge_runs, first,
                      RP_MIN(first + t->chunk, t->length), t->D, t->model->edges.logarithms,
                      log_scales);
    for (int lane = 0; lane < LANES; lane++) rp_sum_add(&t->nats[lane], log_scales[lane]);
}

RP_INLINE int is_preloaded(const tile *t) {
    return t->keeps == KEEPS_INPUT || t->keeps == KEEPS_TERMS;
}

static int load_tile(rp_run *run, tile *t) {
    for (int64_t first = 0; first < t->length; first += t->chunk) {
        load_evidence(t, first);
        load_edges(t, first);
    }
    return rp_tick(run, t->length * tile_load_cost(t->D));
}

#endif
