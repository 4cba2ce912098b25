/* Which way a ring goes. Every way is exact, so these choices decide speed alone. They depend on
 * the model and the batch, and never on the number of threads.
 *
 * Short rings of few states share a tile (groups.h). Any other is tried in this order:
 *
 *     forgetting.h, seams.h  as a chain in pieces, if it forgets soon enough
 *     low_rank.h             with a term for each unit of its rank, if it has many states
 *     transfer.h             by the transfer matrices of its pieces, if it is long and has few
 *     conditioning.h         with a term for each state of one node, which always works */
#ifndef RP_DISCRETE_PLAN_H
#define RP_DISCRETE_PLAN_H

#include "call.h"
#include "rows/abreast.h"
#include "tiles/tile.h"
#include "tuning.h"

/* What has to be exact. */
typedef enum { NEED_PARTITION, NEED_MARGINALS, NEED_CLOSING_PAIR } need;

typedef struct smoothing_plan {
    const discrete_call *call;
    int64_t D;
    need needed;
    int pairs;
    int use_plain, use_tiles, use_abreast;
    edge_layout layout;
    int64_t longest_grouped; /* rings up to this length may share a tile */
} smoothing_plan;

/* Whether the closing edge ties nothing together, so that the end messages are known. */
RP_INLINE int is_chain(const smoothing_plan *plan) {
    return closing_potentials(plan->call->model)->equal_rows && plan->needed != NEED_CLOSING_PAIR;
}

/* Passes over each node, or products that cost as much. */
RP_INLINE int passes_of(const smoothing_plan *plan) {
    return plan->needed == NEED_PARTITION ? 1 : 2 + plan->pairs;
}

RP_INLINE int64_t tile_node_bytes(const smoothing_plan *plan, tile_keeps keeps) {
    return tile_node_size(plan->D, plan->layout, keeps) * LANES * (int64_t)sizeof(double);
}

/* A plan for rings that go one by one. */
static smoothing_plan plan_alone(const discrete_call *call, need needed) {
    const rp_discrete_model *model = call->model;
    smoothing_plan plan = {.call = call, .D = model->states, .needed = needed};
    plan.use_plain = !call->log_marginals;
    plan.pairs = call->out.pair_marginals || call->out.pair_counts;
    if (model->edges.count > 1) plan.layout = EDGES_PER_LANE;
    if (model->per_edge) plan.layout = EDGES_PER_NODE;
    const int64_t most_states[] = {plan.pairs ? MOST_TILED_WITH_PAIRS : INT64_MAX,
                                   MOST_TILED_EDGE_A_LANE, MOST_TILED_EDGE_A_NODE};
    plan.use_tiles = plan.use_plain && plan.D > 1 && plan.D <= most_states[plan.layout];
    return plan;
}

static smoothing_plan plan_smoothing(const discrete_call *call) {
    const int closing_pair =
        call->out.pair_marginals || (call->out.pair_counts && !call->transitions_only);
    smoothing_plan plan = plan_alone(call, closing_pair          ? NEED_CLOSING_PAIR
                                           : call->out.marginals ? NEED_MARGINALS
                                                                 : NEED_PARTITION);
    const int64_t most_grouped[] = {MOST_GROUPED_PARTITION, MOST_GROUPED_MARGINALS,
                                    MOST_GROUPED_PAIRS};
    const int rows_win =
        all_mixing(call->model) && !is_chain(&plan) && plan.D > most_grouped[passes_of(&plan) - 1];
    int64_t node_bytes = tile_node_bytes(&plan, KEEPS_MESSAGES);
    if (plan.D <= MOST_CONDITIONED_STATES)
        node_bytes = RP_MAX(node_bytes, tile_node_bytes(&plan, KEEPS_INPUT));
    if (plan.use_tiles && plan.D <= MOST_GROUPED_STATES && !rows_win &&
        call->batch->rings >= smallest_group(plan.D))
        plan.longest_grouped = GROUP_BYTES / node_bytes;
    plan.use_abreast = plan.longest_grouped && plan.layout == EDGES_SHARED &&
                       !call->out.pair_marginals &&
                       plan.D >= (plan.pairs ? FEWEST_ABREAST_WITH_PAIRS : FEWEST_ABREAST);
    return plan;
}

/* Rough cycles for the walks that test for forgetting to pass one node. */
static int64_t forgetting_step_cost(const rp_discrete_model *model, int64_t live) {
    const int64_t D = model->states;
    return is_mixing(&model->edges) ? plain_step_cost(D, live, live) + 10 * padded(D) / RP_W
                                    : row_step_cost(D, live + 1);
}

/* The evidence against the average state, in nats, at a few of the `count` nodes from `node` on in
 * the direction of `step`. */
static double evidence_strength(const ring *r, int64_t node, int step, int64_t count) {
    vd sum = v_zero();
    int64_t samples = 0;
    for (int64_t offset = 0; offset < RP_MIN(count, LONGEST_PLACE);
         offset = 2 * offset + 3, samples++) {
        const double *logs = evidence_at(r, node + step * offset);
        const double top = largest_log(logs, r->D);
        for (int64_t j = 0; j < r->D; j += RP_W)
            sum = v_add(
                sum, v_min(v_sub(v_set(top), load_part(logs, r->D, j, top)), v_set(DECISIVE_NATS)));
    }
    return v_total(sum) / (double)(samples * r->D);
}

/* Going from one node towards another, the first place where the evidence is not weak, as it is in
 * a gap. A ring forgets sooner there. */
static int64_t strong_place(const ring *r, int64_t from, int64_t towards) {
    const int step = towards < from ? -1 : 1;
    const int64_t length = (towards - from) * step,
                  places = RP_MIN(MOST_PLACES, length / NODES_A_PLACE);
    double strengths[MOST_PLACES], strongest = 0;
    if (!r->evidence || places < 2) return from;
    const int64_t apart = length / places;
    for (int64_t i = 0; i < places; i++) {
        strengths[i] = evidence_strength(r, from + step * i * apart, step, apart);
        strongest = RP_MAX(strongest, strengths[i]);
        if (strongest >= STRONG_NATS && i == 0) return from;
    }
    int64_t place = 0;
    while (place < places - 1 && strengths[place] < WEAK_PLACE * strongest) place++;
    return from + step * place * apart;
}

/* Whether rings of `nodes` in all are worth a tile. One that is long enough for pieces fills the
 * lanes by itself. */
RP_INLINE int fills_group(const smoothing_plan *plan, int64_t nodes, int64_t longest) {
    return nodes >= longest * (longest >= FILLS_LANES_ALONE ? LANES / 2 : smallest_group(plan->D));
}

/* The edges that each of a group of rings may walk to forget, or -1 to condition them at once. */
static int64_t group_budget(const smoothing_plan *plan, int rings, int64_t longest) {
    const int64_t D = plan->D, ends = plan->needed == NEED_PARTITION ? 1 : 2;
    if (D > MOST_CONDITIONED_STATES) return longest / 3;
    const double conditioning =
        (double)(longest * D * passes_of(plan)) * (double)tile_step_cost(D) / rings;
    const int64_t budget = (int64_t)(conditioning * GROUP_ATTEMPT_SHARE /
                                     (double)(ends * forgetting_step_cost(plan->call->model, D)));
    return (is_chain(plan) ? conditioning < CYCLES_FOR_CHAIN_ENDS : budget < SHORTEST_ATTEMPT)
               ? -1
               : budget;
}

/* The most nodes for which a tile keeps every term's messages. */
RP_INLINE int64_t longest_with_terms(int64_t D, edge_layout layout) {
    return 4 * CACHED_DOUBLES / (tile_node_size(D, layout, KEEPS_TERMS) * LANES);
}

/* Whether plain rows can take a ring of n nodes, with a row for each of `count` states. */
static int can_condition_plainly(const smoothing_plan *plan, int64_t n, int64_t count) {
    if (!plan->use_plain || n < 2 || count < 1 || count > MOST_PLAIN_TERMS) return 0;
    return plan->needed == NEED_PARTITION ||
           rp_size_mul(n, plain_node_size(plan->D, count)) <= PLAIN_DOUBLES;
}

/* The node with the fewest live states. */
static int64_t best_cut(const ring *r) {
    int64_t cut = 0, fewest = live_states(r, 0, NULL);
    for (int64_t node = 1; node < r->n && fewest > FREE_ROWS; node++) {
        const int64_t count = live_states(r, node, NULL);
        if (count < fewest) fewest = count, cut = node;
    }
    return cut;
}

/* Plain rows cut at node 0, which they can afford unless zeros make another node far narrower. */
static int conditions_plainly(const smoothing_plan *plan, const ring *r, int64_t count) {
    if (!can_condition_plainly(plan, r->n, count)) return 0;
    return all_mixing(r->model) || count <= WIDE_OVER_PLAIN * FREE_ROWS ||
           count <= WIDE_OVER_PLAIN * live_states(r, best_cut(r), NULL);
}

RP_INLINE int can_transfer(const smoothing_plan *plan, int64_t n) {
    return plan->use_tiles && plan->D <= MOST_TRANSFER_STATES &&
           n >= RP_MAX(SHORTEST_IN_PIECES, 3 * plan->D * plan->D / 2);
}

/* Rough cycles, if the pieces do not become chains. */
static double transfer_cost(const smoothing_plan *plan, int64_t n) {
    const int64_t D = plan->D, passes = passes_of(plan) + (plan->needed != NEED_PARTITION);
    return (double)(n / LANES + 1) *
               (double)(passes * D * tile_step_cost(D) + 2 * tile_load_cost(D)) +
           (double)(LANES * passes * D * (150 + 12 * D) * padded(D) / RP_W);
}

RP_INLINE int may_have_low_rank(const smoothing_plan *plan) {
    return plan->use_plain && plan->D >= FEWEST_LOW_RANK_STATES && !is_chain(plan);
}

/* Doubles for the nodes of half a ring of low rank. There is always room for a rank of one. */
RP_INLINE int64_t low_rank_doubles(int64_t D, int64_t n) {
    return RP_MIN(rp_size_mul(n / 2 + 2, plain_node_size(D, RP_MIN(D, MOST_RANK))),
                  (n + 4) * padded(D) + 2 * PLAIN_DOUBLES);
}

/* What to try on one ring. */
typedef struct ring_plan {
    int64_t budget; /* edges that each end may walk to forget */
    int transfer;   /* whether transfer matrices come before conditioning */
    /* Low rank is tried up to `most_rank`, unless the ring forgets within `patience` edges. Beyond
     * `free_rank` the attempt must look promising. */
    int64_t most_rank, free_rank, patience;
} ring_plan;

static ring_plan plan_ring(const smoothing_plan *plan, const ring *r) {
    const int64_t D = plan->D, n = r->n, live = live_states(r, 0, NULL), passes = passes_of(plan);
    const double step = (double)forgetting_step_cost(r->model, live);
    const double by_transfer = can_transfer(plan, n) ? transfer_cost(plan, n) : INFINITY;
    const double by_terms =
        can_condition_plainly(plan, n, live)
            ? (double)(n * passes) *
                  (double)plain_step_cost(D, live, is_mixing(&r->model->edges) ? live : D)
            : INFINITY;
    const double affordable = ATTEMPT_SHARE * RP_MIN(by_transfer, by_terms) / step;
    ring_plan way = {(int64_t)RP_MIN(affordable + 4, (double)(n / 3)), by_transfer < by_terms, 0, 0,
                     0};
    if (n < SHORTEST_FORGETTING && D <= FEW_STATES) way.budget = 0;
    if (!may_have_low_rank(plan) || n < 4) return way;

    /* Costs are now in rows that pass every node. A unit of rank takes two more than a term. */
    const double row = (double)(n * plain_step_cost(D, 8, D)) / 8, halves = passes > 1 ? 1 : 0.5;
    const double otherwise =
        RP_MIN(by_terms, (double)(n * passes) * (double)row_step_cost(D, live)) / row;
    const int64_t fitting = passes > 1 ? low_rank_doubles(D, n) / ((n / 2 + 2) * padded(D)) - 1 : D;
    const double worthwhile = (otherwise / halves - LOW_RANK_ROWS) / (double)(passes + 2);
    way.most_rank =
        (int64_t)RP_MAX(0, RP_MIN(worthwhile, (double)RP_MIN(fitting, RP_MIN(D, MOST_RANK))));
    way.free_rank = (int64_t)(ATTEMPT_SHARE * otherwise) - 2 * RP_RANK_CHECK_ROWS;
    way.patience = (int64_t)(LOW_RANK_ROWS * row / step);
    return way;
}

/* The edges that each end may walk in filtering, which has neither transfer matrices nor low rank.
 */
static int64_t filtering_budget(const smoothing_plan *plan, const ring *r) {
    if (r->n < SHORTEST_FORGETTING && r->D <= FEW_STATES) return 0;
    const int64_t live = live_states(r, 0, NULL);
    if (!can_condition_plainly(plan, r->n, live)) return r->n / 2;
    const double by_terms = (double)(2 * r->n * plain_step_cost(r->D, live, r->D));
    return (int64_t)(ATTEMPT_SHARE * by_terms / (double)forgetting_step_cost(r->model, live));
}

/* The most edges that a piece of a ring of n nodes may have. It grows with n. */
static int64_t longest_piece(const smoothing_plan *plan, int64_t n) {
    const int64_t bytes = tile_node_bytes(plan, KEEPS_MESSAGES);
    const int64_t useful = RP_MAX(n / (2 * LANES) + 1, RP_MIN(n / 2, PIECE_BYTES / 2 / bytes));
    return RP_MIN(useful, RP_MAX(2 * shortest_piece(plan->D), PIECE_BYTES / bytes));
}

/* The same on plain rows; it is never less. */
RP_INLINE int64_t longest_plain_piece(int64_t D, int64_t n) {
    return RP_MAX(RP_MIN(2 * shortest_piece(D), n / 4 + 1),
                  PLAIN_DOUBLES / plain_node_size(D, 1) - 1);
}

/* The most pieces that a ring of n nodes is in at once. */
static int64_t most_pieces(const smoothing_plan *plan, int64_t n) {
    const int64_t D = plan->D,
                  shortest_plain = RP_MIN(2 * shortest_piece(D), longest_plain_piece(D, 0));
    const int64_t plain =
        n <= shortest_plain ? 1 : RP_MIN(n / shortest_plain + 2, n / shortest_piece(D) + 6);
    const int64_t tiled =
        plan->use_tiles && n >= SHORTEST_IN_PIECES ? n / shortest_piece(D) + 2 * LANES : 0;
    const int64_t count = RP_MAX(plain, tiled);
    return plan->needed == NEED_PARTITION ? RP_MIN(count, WINDOW_PIECES) : count;
}

/* Pieces of about `wanted` edges and at least `least`, in an even number of full tasks of `width`
 * pieces if they can. */
static int64_t count_pieces(int64_t steps, int64_t wanted, int64_t least, int64_t width) {
    const int64_t tasks = rp_ceil_div(steps, wanted * width);
    return RP_MAX(1, RP_MIN(steps / least, (tasks + (tasks > 1 && tasks % 2)) * width));
}

/* How a chain is cut up. */
typedef struct cutting {
    int64_t width; /* pieces in a task: LANES for tiles, or one for plain rows */
    int64_t count, warm_up;
    double cost; /* rough cycles; infinite if it cannot be done */
} cutting;

static cutting cut_for_tiles(const smoothing_plan *plan, int64_t n, int64_t memory, int passes) {
    const int64_t D = plan->D, longest = longest_piece(plan, n);
    if (!plan->use_tiles || n < SHORTEST_TILED_CHAIN || memory > longest)
        return (cutting){LANES, 0, 0, INFINITY};
    const int64_t warm = RP_MIN(tile_warm_up(D, memory), longest);
    /* Pieces that keep nothing need not fit the cache. */
    const int64_t wanted = RP_MIN(
        longest, (passes > 1 ? 1 : 2) * RP_MAX(shortest_piece(D), TILE_PIECE_WARM_UPS * warm));
    const int64_t count = count_pieces(n - 1, wanted, RP_MIN(warm, (longest + 1) / 2), LANES);
    const int64_t gathering = plan->layout == EDGES_PER_NODE ? gathering_cost(D) : 0;
    const double steps = (double)(rp_ceil_div(count, LANES) * (n / count + warm));
    return (cutting){LANES, count, warm,
                     steps * (double)(passes * tile_step_cost(D) + tile_load_cost(D) + gathering)};
}

/* How many states are live, judged by a few nodes. */
static int64_t typical_live(const ring *r) {
    int64_t sum = 0;
    if (r->D <= MOST_FIXED) return r->D;
    for (int64_t sample = 1; sample <= 7; sample++) sum += live_states(r, sample * r->n / 8, NULL);
    return sum / 7;
}

static cutting cut_for_plain_rows(const smoothing_plan *plan, const ring *r, int64_t memory,
                                  int passes) {
    const int64_t D = plan->D, n = r->n, longest = longest_plain_piece(D, n);
    if (!plan->use_plain || n < 2) return (cutting){1, 0, 0, INFINITY};
    /* If no guess can be right, a single row has to run through all the pieces first. */
    const int guesses = n <= longest || memory <= longest;
    const int64_t warm = guesses ? RP_MIN(plain_warm_up(memory), longest) : 1;
    const int64_t cached = CACHED_DOUBLES / (plain_node_size(D, 1) + r->edge_stride);
    int64_t wanted = RP_MAX(cached, PLAIN_PIECE_WARM_UPS * warm);
    if (r->edge_stride && kept_matrices(D) >= TILE_PIECE_WARM_UPS * warm)
        wanted = RP_MIN(wanted, kept_matrices(D));
    wanted = RP_MIN(longest, RP_MAX(2 * shortest_piece(D), wanted));
    const int64_t count = count_pieces(n - 1, wanted, 1, 1);
    const double nodes = (double)(guesses ? n + (count - 1) * warm : 3 * n);
    return (cutting){1, count, warm,
                     nodes * plain_node_cost(D, typical_live(r), passes, r->edge_stride > 0)};
}

/* The cheaper of the two, with no pieces if one wide row is cheaper still. */
static cutting plan_cutting(const smoothing_plan *plan, const ring *r, int64_t memory,
                            const ring_output *out) {
    const int passes = 1 + wants_backward(out) + wants_pairs(out);
    const cutting tiled = cut_for_tiles(plan, r->n, memory, passes),
                  plain = cut_for_plain_rows(plan, r, memory, passes);
    const int64_t wide = 2 * row_step_cost(r->D, 1) +
                         (r->edge_stride ? 2 * packing_cost(r->D) : 0) +
                         (wants_pairs(out) ? 2 * r->D * padded(r->D) / RP_W : 0);
    /* Where edges do not mix, tiles cope with more than plain rows do. */
    const double handicap = is_mixing(&r->model->edges) ? 1 : CHECKED_ROW_HANDICAP;
    const double most = (double)r->n * (double)wide;
    cutting cut =
        tiled.cost < plain.cost || tiled.cost < RP_MIN(handicap * plain.cost, most) ? tiled : plain;
    if (cut.cost > most) cut.count = 0;
    return cut;
}

/* Whether `listed` of `count` pieces run again on plain rows: a few would leave a tile nearly
 * empty. */
RP_INLINE int repairs_plainly(const ring *r, int64_t listed, int64_t count) {
    return listed <= RP_MIN(count, LANES) / 4 && is_mixing(&r->model->edges);
}

#endif
