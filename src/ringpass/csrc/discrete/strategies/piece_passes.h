/* Smoothing pieces as chains, LANES of them in a tile or one on rows. A piece whose end
 * messages are not given guesses them, by warming up over the nodes outside it. One whose
 * range is too much for plain doubles goes to wide rows, alone. */
#ifndef RP_DISCRETE_STRATEGIES_PIECE_PASSES_H
#define RP_DISCRETE_STRATEGIES_PIECE_PASSES_H

#include "pieces.h"

/* Put the listed pieces from `first` into the lanes; returns how many there are. */
static int place_pieces(const pieces *p, tile *t, int64_t first, int64_t *ids) {
    const int count = (int)RP_MIN(LANES, p->listed - first);
    for (int lane = 0; lane < LANES; lane++) {
        const int64_t piece = ids[lane] = p->list[first + (lane < count ? lane : 0)];
        const int64_t node = piece_begin(p, piece);
        chain *c = &t->chains[lane];
        *c = chain_from(p->ring, node, piece_begin(p, piece + 1) - node);
        c->out = piece_output(p, piece);
        c->marginals -= piece < p->count - 1;
    }
    return count;
}

static double keep_message(const pieces *p, int64_t piece, int field, const double *lanes,
                           int lane) {
    read_lane(piece_field(p, piece, field), lanes, lane, p->ring->D);
    return normalise(piece_field(p, piece, field), p->ring->D);
}

static double keep_row(const pieces *p, int64_t piece, int field, const double *row) {
    memcpy(piece_field(p, piece, field), row, (size_t)p->ring->D * sizeof(double));
    return normalise(piece_field(p, piece, field), p->ring->D);
}

/* If a guess died out, any other will do. */
static void keep_guess(const pieces *p, int64_t piece, int field, const double *lanes, int lane) {
    if (!(keep_message(p, piece, field, lanes, lane) > 0))
        fill(piece_field(p, piece, field), p->ring->D, 1);
}

/* The log weight is NaN if the piece is impossible, or if what its start may have lost matters. */
static int wide_piece(rp_run *run, const pieces *p, worker *w, int64_t piece,
                      const ring_output *out) {
    row_scratch *s = &w->rows;
    history *h = &w->history;
    const int64_t D = s->D, P = s->P;
    const ring part = piece_part(p, piece);
    const double *start = piece_field(p, piece, PIECE_START);
    const int is_last = piece == p->count - 1;
    rp_wide weights[2];
    *piece_log_weight(p, piece) = NAN;
    /* The caller has a cheaper way for a whole ring, and a safer one for forward messages. */
    if (out->forward_only || p->count == 1) return RP_OK;
    *piece_number(p, piece, PIECE_WENT_WIDE) = 1;

    /* The second term is the bound on the loss. */
    for (int64_t j = 0; j < D; j++)
        s->terms[j] = start[j] * RP_HARMLESS_LOSS < RP_SEAM_LOSS ? RP_SEAM_LOSS : 0;
    for (int t = 0; t < 2; t++) {
        row_widen(nth_row(s, h->arrivals, t), t ? s->terms : start, D, 0);
        row_widen(nth_row(s, h->departures, t), piece_field(p, piece, PIECE_END), D, 0);
    }
    RP_TRY(walk_forward(run, s, h, &part, (wide_route){0, 1, 1, !is_last}, 2, wants_backward(out),
                        weights));
    const rp_wide unit = rp_wide_of(1, s->shifts[0]);
    if (is_zero(weights[0]) || !(rp_wide_ratio(weights[0], unit) >= RP_SMALLEST_WEIGHT) ||
        !(rp_wide_ratio(weights[1], weights[0]) <= RP_HARMLESS_LOSS))
        return RP_OK;
    row_flatten(s->terms, s->arriving, P, 0);
    for (int64_t j = 0; j < D; j++) {
        const rp_wide loss =
            rp_wide_mul(row_get(nth_row(s, s->arriving, 1), P, j), rp_wide_of(1, s->shifts[1]));
        if (!(rp_wide_ratio(loss, unit) <= s->terms[j] * RP_HARMLESS_LOSS + RP_SEAM_LOSS / 2))
            return RP_OK;
    }
    const double sum = keep_row(p, piece, PIECE_LAST_FORWARD, s->terms);
    *piece_log_weight(p, piece) =
        rp_sum_value(s->nats) + rp_wide_log(is_last ? weights[0] : rp_wide_of(sum, unit.exponent));
    if (!wants_backward(out)) return RP_OK;

    const rp_wide shares[2] = {rp_wide_one(), rp_wide_zero()};
    RP_TRY(walk_backward(run, s, h, &part, shares, rp_wide_zero(), out));
    row_normalise(s->arriving, P);
    row_flatten(s->terms, s->arriving, P, 0);
    keep_row(p, piece, PIECE_FIRST_BACKWARD, s->terms);
    return RP_OK;
}

/* A backward pass that only keeps its last message, so it needs no forward scales. */
RP_INLINE void guess_backward(tile *t, const int64_t D) {
    fill(t->backward, D * LANES, 1);
    for (int64_t node = t->length - 1; node > 0; node--) {
        const double *evidence = t->evidence + node * D * LANES;
        EACH_HALF(h) {
            const vd exponent = scale_exponent(largest_in_lanes(t->backward + h, D));
            const vd scale = v_scale(v_set(1), v_sub(v_zero(), exponent));
            for (int64_t j = h; j < D * LANES; j += LANES)
                v_store(t->departing + j,
                        v_mul(v_mul(v_load(t->backward + j), scale), v_load(evidence + j)));
        }
        cross_lanes(t, t->backward, t->departing, node - 1, 1);
    }
}

static int warm_up(rp_run *run, const pieces *p, worker *w, const int64_t *ids, int count) {
    tile *t = &w->tile;
    const ring *r = p->ring;
    t->checked = 0;
    for (int lane = 0; lane < count; lane++)
        t->chains[lane] =
            chain_from(r, RP_MAX(piece_begin(p, ids[lane]) - p->warm_up, 0), p->warm_up);
    begin_tile(t, &w->rows.edges, r, count, KEEPS_NOTHING);
    fill(t->start, t->D * LANES, 1);
    RP_TRY(pass_forward(run, t, NULL));
    for (int lane = 0; lane < count; lane++)
        if (ids[lane] > 0) keep_guess(p, ids[lane], PIECE_START, t->last, lane);
    if (!wants_backward(&p->out)) return RP_OK;

    for (int lane = 0; lane < count; lane++)
        t->chains[lane] =
            chain_from(r, RP_MIN(piece_begin(p, ids[lane] + 1), r->n - 1 - p->warm_up), p->warm_up);
    begin_tile(t, &w->rows.edges, r, count, KEEPS_INPUT);
    RP_TRY(load_tile(run, t));
    WITH_STATES(t->D, guess_backward(t, D))
    for (int lane = 0; lane < count; lane++)
        if (ids[lane] < p->count - 1) keep_guess(p, ids[lane], PIECE_END, t->backward, lane);
    return rp_tick(run, t->length * tile_step_cost(t->D));
}

static int pieces_task(rp_run *run, void *argument, int64_t index, int thread) {
    const pieces *p = (const pieces *)argument;
    worker *w = &p->workers[thread];
    tile *t = &w->tile;
    int64_t ids[LANES];
    double weights[LANES];
    const int64_t first = rp_far_apart(index, rp_ceil_div(p->listed, LANES), p->threads) * LANES;
    const int count = place_pieces(p, t, first, ids);
    if (p->warm_up) {
        RP_TRY(warm_up(run, p, w, ids, count));
        place_pieces(p, t, first, ids);
    }
    t->checked = !is_mixing(&t->model->edges);
    begin_tile(t, &w->rows.edges, p->ring, count, keeps_for(&p->out));
    for (int lane = 0; lane < LANES; lane++) {
        write_lane(t->start, lane, piece_field(p, ids[lane], PIECE_START), t->D);
        write_lane(t->end, lane, piece_field(p, ids[lane], PIECE_END), t->D);
    }
    fill(t->start_loss, LANES, RP_SEAM_LOSS);
    RP_TRY(smooth_chains(run, t, weights));
    for (int lane = 0; lane < count; lane++) {
        const double sum = keep_message(p, ids[lane], PIECE_LAST_FORWARD, t->last, lane);
        if (wants_backward(&p->out))
            keep_message(p, ids[lane], PIECE_FIRST_BACKWARD, t->backward, lane);
        /* The last piece's weight includes its end message. */
        const double weight = ids[lane] == p->count - 1 ? weights[lane] : sum;
        *piece_log_weight(p, ids[lane]) =
            lane_nats(t, lane) + t->exponents[lane] * RP_LN2 + log(weight);
        if (!last_is_right(t, lane, sum * RP_SEAM_LOSS / 2)) t->failed |= 1u << lane;
    }
    for (int lane = 0; lane < count; lane++)
        if (t->failed >> lane & 1) RP_TRY(wide_piece(run, p, w, ids[lane], &t->chains[lane].out));
    return RP_OK;
}

/* Guess the message that comes to `node` from one side. */
static int guess_plainly(rp_run *run, const pieces *p, row_scratch *s, int64_t piece, int64_t node,
                         int backward) {
    const plain_walk c = plain_walk_of(s, p->ring, 1);
    const int64_t steps = RP_MIN(p->warm_up, backward ? p->ring->n - 1 - node : node);
    walker w = walker_at(&c, backward ? node + steps : node - steps, s->leaving, s->sources);
    rp_sum nats = {0, 0};
    for (int64_t j = 0; j < s->P; j++) w.own[j] = j < s->D;
    RP_TRY(walk_plainly(run, s, &c, &w, steps, backward, &nats, NULL));
    const int field = backward ? PIECE_END : PIECE_START;
    if (!(keep_row(p, piece, field, backward ? w.arriving : w.message) > 0))
        fill(piece_field(p, piece, field), s->D, 1);
    return RP_OK;
}

/* A piece on plain rows, or if they fail on wide ones. */
static int row_piece(rp_run *run, const pieces *p, worker *w, int64_t piece,
                     const ring_output *out) {
    row_scratch *s = &w->rows;
    const int is_last = piece == p->count - 1;
    const ring part = piece_part(p, piece);
    plain_chain ch;
    begin_plain_chain(&ch, s, w->store, &part, 1, p->plan->pairs);
    check_walk(&ch.walk);
    for (int64_t j = 0; j < s->P; j += RP_W) {
        v_store(ch.walkers[0].own + j, load_part(piece_field(p, piece, PIECE_START), s->D, j, 0));
        v_store(ch.end + j, load_part(piece_field(p, piece, PIECE_END), s->D, j, 0));
    }
    RP_TRY(smooth_plain_chain(run, s, &ch, out, part.n - !is_last));
    /* Only one thread may note a path. */
    if (ch.walk.all && piece == 0) note_path(p->ring, PATH_KEPT_MATRICES);
    const double sum = keep_row(p, piece, PIECE_LAST_FORWARD, ch.walkers[0].message);
    if (wants_backward(out)) keep_row(p, piece, PIECE_FIRST_BACKWARD, ch.walkers[1].arriving);
    const double weight = is_last ? plain_weight(&ch) : sum,
                 log_weight = plain_nats(&ch) + log(weight);
    *piece_log_weight(p, piece) = log_weight;
    return weight >= RP_SMALLEST_WEIGHT && fabs(log_weight) < INFINITY
               ? RP_OK
               : wide_piece(run, p, w, piece, out);
}

static int plain_piece_task(rp_run *run, void *argument, int64_t index, int thread) {
    const pieces *p = (const pieces *)argument;
    worker *w = &p->workers[thread];
    const int64_t piece = p->list[rp_far_apart(index, p->listed, p->threads)];
    const ring_output out = piece_output(p, piece);
    if (p->warm_up && piece > 0)
        RP_TRY(guess_plainly(run, p, &w->rows, piece, piece_begin(p, piece), 0));
    if (p->warm_up && piece < p->count - 1 && wants_backward(&out))
        RP_TRY(guess_plainly(run, p, &w->rows, piece, piece_begin(p, piece + 1), 1));
    return row_piece(run, p, w, piece, &out);
}

#endif
