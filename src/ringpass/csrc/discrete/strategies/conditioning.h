/* A ring as a sum of chains, one for each state that some node can be in. It always works. */
#ifndef RP_DISCRETE_STRATEGIES_CONDITIONING_H
#define RP_DISCRETE_STRATEGIES_CONDITIONING_H

#include "../rows/stretch.h"
#include "worker.h"

/* On plain rows, with one for each of `count` states of node 0. The log partition is not finite if
 * that did not work. Underflow is ruled out by checks on the way, or if `bounds` by further passes,
 * which accept far more. */
static int sum_plain_terms(rp_run *run, worker *w, const ring *r, const int64_t *states,
                           int64_t count, int bounds, const ring_output *out,
                           double *log_partition) {
    row_scratch *s = &w->rows;
    const int64_t D = s->D, P = s->P;
    plain_chain ch;
    rp_sum first_nats = {0, 0};
    begin_plain_chain(&ch, s, w->store, r, count, wants_pairs(out));
    if (bounds) ch.walk.rescale_mask = 0;
    else check_walk(&ch.walk);
    load_likelihoods(s->likelihoods, r, 0, 1, 0, &first_nats);
    const edge *closing = plain_edge_at(&s->edges, r, r->n - 1, 1);
    const double closing_log_scale = closing->log_scale;
    indicate_plainly(ch.walkers[0].own, P, states, count);
    /* Node 0's evidence goes to the other end, so that the forward rows stay near one another. */
    for (int64_t t = 0; t < count; t++) {
        memcpy(ch.end + t * P, closing->plain + states[t] * closing->stride,
               (size_t)P * sizeof(double));
        scale_row(ch.end + t * P, P, s->likelihoods[states[t]]);
    }
    RP_TRY(smooth_plain_chain(run, s, &ch, out, r->n));
    const double weight = plain_weight(&ch);
    *log_partition = first_nats.high + plain_nats(&ch) + closing_log_scale + log(weight);

    double *pairs = pair_or_counts(out, r, r->n - 1);
    if (out->pair_marginals) fill(pairs, D * D, 0);
    for (int64_t t = 0; pairs && t < count; t++)
        for (int64_t i = 0; i < D; i++)
            pairs[i * D + states[t]] +=
                ch.walkers[0].message[t * P + i] * ch.end[t * P + i] / weight;

    for (int64_t t = 0; t < count; t++)
        w->starts[t] = dot_plain(ch.walkers[0].message + t * P, ch.end + t * P, P);
    if (!bounds && !all_mixing(r->model) && !(weight >= RP_SMALLEST_WEIGHT)) *log_partition = NAN;
    for (int backward = 0; bounds && backward <= wants_backward(out); backward++) {
        double log_bound;
        RP_TRY(bound_sums(run, s, r, 0, r->n, backward, &log_bound));
        if (!outweighs_loss(*log_partition, log_bound, 1)) *log_partition = NAN;
    }
    return RP_OK;
}

/* The same for the live states of node 0, which it lists in w->history.live. Their weights are left
 * in w->starts, at some scale. */
static int condition_plainly(rp_run *run, const smoothing_plan *plan, worker *w, const ring *r,
                             const ring_output *out, double *log_partition, int *done) {
    const int64_t count = live_states(r, 0, w->history.live);
    *done = 0;
    if (!conditions_plainly(plan, r, count)) return RP_OK;
    note_path(r, PATH_PLAIN_TERMS);
    for (int bounds = 0; !*done && bounds <= !all_mixing(r->model); bounds++) {
        RP_TRY(sum_plain_terms(run, w, r, w->history.live, count, bounds, out, log_partition));
        *done = fabs(*log_partition) < INFINITY;
    }
    return RP_OK;
}

static int condition_widely(rp_run *run, worker *w, const ring *r, int64_t cut,
                            const ring_output *out, double *log_partition) {
    row_scratch *s = &w->rows;
    history *h = &w->history;
    const int64_t count = live_states(r, cut, h->live);
    /* A smaller block is worth it if it saves the replay. */
    const int64_t fitting = h->capacity / r->n / 8 * 8;
    const int64_t block = fitting ? RP_MIN(s->block, fitting) : s->block;
    rp_wide total = rp_wide_zero();
    for (int64_t first = 0; first < count; first += block) {
        const int64_t terms = RP_MIN(block, count - first);
        indicate_terms(s, h, h->live + first, terms);
        RP_TRY(
            add_terms(run, s, h, r, (wide_route){.cut = cut}, terms, out, &total, log_partition));
    }
    return RP_OK;
}

/* Smooth a ring on rows: as one wide term between its end messages, unless `o` is null. */
static int smooth_on_rows(rp_run *run, const smoothing_plan *plan, worker *w, const ring *r,
                          const end_messages *o, const ring_output *out, double *log_partition) {
    row_scratch *s = &w->rows;
    history *h = &w->history;
    int done = 0;
    if (!o) RP_TRY(condition_plainly(run, plan, w, r, out, log_partition, &done));
    if (done) return RP_OK;
    note_path(r, PATH_WIDE);
    *log_partition = -INFINITY;
    if (o) {
        rp_wide total = rp_wide_zero();
        copy_rows(s, h->arrivals, o->arrival, 1);
        copy_rows(s, h->departures, o->departure, 1);
        RP_TRY(add_terms(run, s, h, r, (wide_route){0}, 1, out, &total, log_partition));
    } else {
        RP_TRY(condition_widely(run, w, r, best_cut(r), out, log_partition));
    }
    return mark_if_impossible(r, out, *log_partition);
}

#endif
