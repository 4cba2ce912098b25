/* Messages carried over a stretch of a ring, keeping nothing on the way. */
#ifndef RP_DISCRETE_ROWS_STRETCH_H
#define RP_DISCRETE_ROWS_STRETCH_H

#include "plain.h"

/* From the wide row s->leaving at node `from`, evidence included, to s->arriving at node `to`, at
 * some scale. The two nodes differ, and the closing edge is not between them. */
static int carry_message(rp_run *run, row_scratch *s, const ring *r, int64_t from, int64_t to) {
    const int backward = to < from, step = backward ? -1 : 1;
    plain_walk c = plain_walk_of(s, r, 1);
    walker w = walker_at(&c, from, s->terms, s->sources);
    rp_sum nats = {0, 0};
    check_walk(&c);
    row_flatten(w.own, s->leaving, s->P, 0);
    RP_TRY(walk_plainly(run, s, &c, &w, (to - from) * step, backward, &nats, NULL));
    row_widen(s->arriving, w.arriving, s->D, 0);
    if (ends_soundly(&c, &w)) return RP_OK;
    for (int64_t node = from; node != to; node += step) {
        if (node != from) RP_TRY(apply_evidence(s, s->leaving, r, node, 1));
        RP_TRY(cross_edge(run, s, s->leaving, r, node - backward, backward, 1));
    }
    return RP_OK;
}

/* A row of ones that gains this in every entry at every step bounds all rows that start below it.
 * What they lose to underflow, RP_STEP_LOSS at the same places, is bounded by its total too. */
#define BOUNDING_GAIN 0x1p-500

/* Plain rows of any sign, which stand for exp(nats) times themselves. */
typedef struct row_block {
    double *rows, *spare; /* [count][P] each */
    int64_t count;
    double gain; /* zero, or BOUNDING_GAIN for a single row */
    rp_sum nats;
} row_block;

static void add_gain(double *row, int64_t D, double gain) {
    for (int64_t j = 0; gain > 0 && j < D; j += RP_W)
        store_part(row, D, j, v_add(v_load(row + j), v_set(gain)));
}

/* rows = from * a node's likelihoods, rescaled. */
static void weigh_block(row_scratch *s, row_block *b, const double *from, const ring *r,
                        int64_t node) {
    load_likelihoods(s->likelihoods, r, node % r->n, 1, 0, &b->nats);
    weigh_rows(b->rows, from, s->likelihoods, b->count, s->P);
    add_gain(b->rows, s->D, b->gain);
    rp_sum_add(&b->nats, rescale_plain(b->rows, b->count * s->P) * RP_LN2);
}

/* Multiply the rows, from the left or from the right, by the product over first <= k < end of edge
 * k and the evidence of the node that it leads to. */
static int pass_block(rp_run *run, row_scratch *s, row_block *b, const ring *r, int64_t first,
                      int64_t end, int backward) {
    for (int64_t step = 0; step < end - first; step++) {
        const int64_t k = backward ? end - 1 - step : first + step;
        const edge *e = plain_edge_at(&s->edges, r, k, backward);
        if (backward) weigh_block(s, b, step ? b->spare : b->rows, r, k + 1);
        multiply_edge(b->spare, s->P, b->rows, b->count, e, s->D);
        add_gain(b->spare, s->D, b->gain);
        rp_sum_add(&b->nats, e->log_scale);
        if (!backward) weigh_block(s, b, b->spare, r, k + 1);
        RP_TRY(rp_tick(run, plain_step_cost(s->D, b->count, s->D)));
    }
    if (backward) memcpy(b->rows, b->spare, (size_t)(b->count * s->P) * sizeof(double));
    return RP_OK;
}

/* Bound the column sums of that product, or going backward its row sums, by exp(*log_bound) times
 * the P numbers left in s->terms, of which the largest is about one. */
static int bound_sums(rp_run *run, row_scratch *s, const ring *r, int64_t first, int64_t end,
                      int backward, double *log_bound) {
    row_block b = {s->terms, s->plain, 1, BOUNDING_GAIN, {0, 0}};
    for (int64_t j = 0; j < s->P; j++) b.rows[j] = j < s->D;
    RP_TRY(pass_block(run, s, &b, r, first, end, backward));
    *log_bound = rp_sum_value(b.nats) + rescale_plain(b.rows, s->P) * RP_LN2;
    return RP_OK;
}

/* Whether underflow was harmless to a weight found by plain rows that were rescaled at every node,
 * given such a bound on the same product, and the largest magnitude that they started with. */
static int outweighs_loss(double log_weight, double log_bound, double largest) {
    const double margin = log(largest * (RP_STEP_LOSS / BOUNDING_GAIN / RP_HARMLESS_LOSS));
    /* In a larger logarithm the margin would be rounded away. */
    return fabs(log_weight) < 0x1p50 && log_weight >= log_bound + margin;
}

#endif
