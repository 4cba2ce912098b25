/* Up to LANES short rings in one tile: as chains if they soon forget, else conditioned. */
#ifndef RP_DISCRETE_STRATEGIES_GROUPS_H
#define RP_DISCRETE_STRATEGIES_GROUPS_H

#include "alone.h"

typedef struct group {
    int count;
    ring rings[LANES];
    ring_output outs[LANES];
    double *log_partitions[LANES];
} group;

static void place_group(tile *t, edge_cache *cache, const group *g, tile_keeps keeps) {
    for (int lane = 0; lane < g->count; lane++) {
        t->chains[lane] = chain_from(&g->rings[lane], 0, g->rings[lane].n - 1);
        t->chains[lane].out = g->outs[lane];
    }
    begin_tile(t, cache, &g->rings[0], g->count, keeps);
}

/* A ring whose chain has been smoothed gets its closing pair, or if that failed, wide rows. */
static int finish_chain(rp_run *run, const smoothing_plan *plan, worker *w, const group *g,
                        int lane, double log_partition) {
    const ring *r = &g->rings[lane];
    if (!(fabs(log_partition) < INFINITY))
        return smooth_on_rows(run, plan, w, r, &w->ends[lane], &g->outs[lane],
                              g->log_partitions[lane]);
    *g->log_partitions[lane] = log_partition;
    add_closing_pair(w, r, &w->ends[lane], &g->outs[lane]);
    return RP_OK;
}

/* Rings whose bit is in `forgets` go abreast, unless a walk is not `sound`. */
static int smooth_group_abreast(rp_run *run, const smoothing_plan *plan, worker *w, const group *g,
                                unsigned forgets, int *sound) {
    const int64_t size = 2 * w->rows.P;
    for (*sound = 1; forgets && *sound;) {
        abreast_chain chains[ABREAST];
        double offsets[ABREAST];
        int lanes[ABREAST], rows = 0, lost;
        for (; forgets && rows < ABREAST; forgets &= forgets - 1, rows++) {
            const int lane = lanes[rows] = rp_lowest_bit(forgets);
            const ring *r = &g->rings[lane];
            chains[rows] = (abreast_chain){.length = r->n,
                                           .evidence = r->evidence,
                                           .marginals = g->outs[lane].marginals,
                                           .counts = g->outs[lane].pair_counts,
                                           .ends = w->starts + rows * size};
            offsets[rows] = flatten_ends(w, r, &w->ends[lane], &lost);
            if (offsets[rows] != offsets[rows]) fill(w->plain_ends, size, 0);
            memcpy(chains[rows].ends, w->plain_ends, (size_t)size * sizeof(double));
        }
        RP_TRY(smooth_abreast(run, &w->rows, plan->call->model, w->store, chains, rows, 0, sound));
        for (int row = 0; *sound && row < rows; row++) {
            note_path(&g->rings[lanes[row]], PATH_ABREAST);
            RP_TRY(
                finish_chain(run, plan, w, g, lanes[row], offsets[row] + chains[row].log_weight));
        }
    }
    return RP_OK;
}

/* Rings whose bit is in `forgets` go through the tile, and any that fail to wide rows. */
static int smooth_group_as_chains(rp_run *run, const smoothing_plan *plan, worker *w,
                                  const group *g, unsigned forgets) {
    tile *t = &w->tile;
    const int64_t D = t->D;
    double offsets[LANES], weights[LANES];
    t->checked = !is_mixing(&t->model->edges);
    place_group(t, &w->rows.edges, g, keeps_for(&g->outs[0]));
    for (int lane = 0; lane < LANES; lane++) {
        int lost = 0;
        offsets[lane] =
            forgets >> lane & 1 ? flatten_ends(w, &g->rings[lane], &w->ends[lane], &lost) : NAN;
        if (offsets[lane] != offsets[lane]) fill(w->plain_ends, 2 * padded(D), 1);
        write_lane(t->start, lane, w->plain_ends, D);
        write_lane(t->end, lane, w->plain_ends + padded(D), D);
        t->start_loss[lane] = lost ? RP_STEP_LOSS : 0;
    }
    RP_TRY(smooth_chains(run, t, weights));
    for (int lane = 0; lane < g->count; lane++) {
        if (!(forgets >> lane & 1)) continue;
        const double result =
            offsets[lane] + lane_nats(t, lane) + t->exponents[lane] * RP_LN2 + log(weights[lane]);
        RP_TRY(finish_chain(run, plan, w, g, lane, t->failed >> lane & 1 ? NAN : result));
    }
    return RP_OK;
}

/* Whether a state of node 0 is possible, yet has a likelihood of zero in its lane. */
static int first_evidence_underflows(const tile *t, const ring *r, int lane) {
    for (int64_t j = 0; r->evidence && j < t->D; j++)
        if (r->evidence[j] > -INFINITY && t->evidence[j * LANES + lane] == 0) return 1;
    return 0;
}

static int smooth_conditioned_group(rp_run *run, const smoothing_plan *plan, worker *w,
                                    const group *g, int64_t n) {
    tile *t = &w->tile;
    const int64_t D = t->D;
    const rp_potentials *closing = closing_potentials(t->model);
    const lane_closing loops = {w->closing.potentials, NULL, w->closing.pairs, w->closing.terms};
    runs matrices;
    rp_wide totals[LANES];
    double closing_log_scales[LANES];
    t->checked = !is_mixing(&t->model->edges) || !is_mixing(closing);
    const int cached = g->outs[0].marginals && n <= longest_with_terms(D, t->layout);
    place_group(t, &w->rows.edges, g, cached ? KEEPS_TERMS : KEEPS_INPUT);
    RP_TRY(load_tile(run, t));
    for (int lane = 0; lane < LANES; lane++)
        set_run(&matrices, lane, g->rings[lane < g->count ? lane : 0].closing, D * D);
    gather_potentials(loops.potentials, &matrices, 0, 1, D, closing->logarithms,
                      closing_log_scales);
    const vd least = v_exp(v_set(-negligible_gap(&g->rings[0], 0)));
    for (int64_t j = 0; j < D * LANES; j += RP_W) {
        const vd likelihood = v_load(t->evidence + j);
        v_store(w->starts + j, v_select(v_lt(likelihood, least), v_zero(), likelihood));
    }
    for (int lane = 0; t->checked && v_first(least) == 0 && lane < g->count; lane++)
        if (first_evidence_underflows(t, &g->rings[lane], lane)) t->failed |= 1u << lane;
    RP_TRY(smooth_loops(run, t, w->starts, &loops, totals));

    if (g->outs[0].pair_counts) {
        for (int64_t at = 0; !plan->call->transitions_only && at < D * D * LANES; at += RP_W)
            v_store(t->counts + at, v_add(v_load(t->counts + at), v_load(loops.pairs + at)));
        store_counts(t);
    }
    for (int lane = 0; lane < g->count; lane++) {
        const ring_output *out = &g->outs[lane];
        double *result = g->log_partitions[lane];
        *result = t->first_nats[lane] + lane_nats(t, lane) + closing_log_scales[lane] +
                  rp_wide_log(totals[lane]);
        if (t->failed >> lane & 1 || !(fabs(*result) < INFINITY))
            RP_TRY(smooth_on_rows(run, plan, w, &g->rings[lane], NULL, out, result));
        else if (out->pair_marginals)
            read_lane(out->pair_marginals + (g->rings[lane].n - 1) * D * D, loops.pairs, lane,
                      D * D);
    }
    return RP_OK;
}

/* `n` is the length of the longest ring. */
static int smooth_group(rp_run *run, const smoothing_plan *plan, worker *w, const group *g,
                        int64_t n) {
    const int64_t budget = group_budget(plan, g->count, n);
    unsigned forgets = 0;
    int failures = 0;
    for (int lane = 0; lane < g->count; lane++) note_path(&g->rings[lane], PATH_GROUP);
    if (budget < 0) return smooth_conditioned_group(run, plan, w, g, n);
    for (int lane = 0; lane < g->count; lane++) {
        const ring *r = &g->rings[lane];
        int found;
        RP_TRY(
            find_end_messages(run, end_search_of(plan, w, 1, r), budget, &w->ends[lane], &found));
        forgets |= (unsigned)found << lane;
        failures += !found;
        /* Stragglers go one by one, which does not pay for many. */
        if (4 * failures <= lane + 1) continue;
        if (plan->D <= MOST_CONDITIONED_STATES) return smooth_conditioned_group(run, plan, w, g, n);
        break;
    }
    int done = !forgets;
    if (!done && plan->use_abreast) RP_TRY(smooth_group_abreast(run, plan, w, g, forgets, &done));
    if (!done) RP_TRY(smooth_group_as_chains(run, plan, w, g, forgets));
    for (int lane = 0; lane < g->count; lane++)
        if (!(forgets >> lane & 1))
            RP_TRY(smooth_alone(run, plan, w, 1, &g->rings[lane], &g->outs[lane],
                                g->log_partitions[lane]));
    return RP_OK;
}

#endif
