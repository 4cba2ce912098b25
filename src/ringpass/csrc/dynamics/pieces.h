/* Long rings in pieces, which fill the lanes and the threads.
 *
 * A piece acts as one node: its observations amount to a message on its first node, and its edges,
 * given those observations, to one composite edge. Where the state at a piece's end forgets the
 * state some way before, the message depends on the piece's head only and the composite on its
 * tail, so the nodes between are skipped until the boundaries are known. */
#ifndef RP_DYNAMICS_PIECES_H
#define RP_DYNAMICS_PIECES_H

#include "../common/tolerances.h"
#include "sweeps.h"
#include "worker.h"

/* A piece's record, in plain doubles. RP_REDUCE writes the first four parts. RP_JOIN writes the
 * next four, and RP_EXPAND replaces the message and the state by those at its other end. */
#define OWN_MESSAGE(d) 0
#define OWN_EDGE(d) MESSAGE(d)
#define SKIPPED(d) (OWN_EDGE(d) + COMPOSITE(d))
#define GROWTH(d) (SKIPPED(d) + 1)
#define END_MESSAGE(d) (GROWTH(d) + 1)
#define OWN_GAINS(d) (END_MESSAGE(d) + MESSAGE(d))
#define OWN_LOAD(d) (OWN_GAINS(d) + GAINS(d))
#define FIRST_STATE(d) (OWN_LOAD(d) + (d) * (d))
#define LAST_STATE(d) (FIRST_STATE(d) + STATE(d))
#define RECORD(d) (LAST_STATE(d) + STATE(d))

RP_INLINE double *record_of(const worker *w, int64_t piece) {
    return w->plan->records + piece * RECORD(w->d);
}

static void write_records(const worker *w, int64_t piece, int64_t part, const vd *from,
                          int64_t count) {
    for (int l = 0; l < w->used; l++) write_lane(record_of(w, piece + l) + part, from, l, count);
}

static void read_records(const worker *w, int64_t piece, int64_t part, vd *to, int64_t count) {
    const double *from[RP_W];
    EACH_LANE(l) from[l] = record_of(w, piece + (l < w->used ? l : 0)) + part;
    gather(to, from, count, 0);
}

static void start_composite(int64_t d, vd *composite) {
    clear(composite, COMPOSITE(d));
    set_identity(composite, d);
}

/* A composite as the one edge of a tile; its root goes to `root`. */
static tile edge_of(int64_t d, const vd *composite, vd *root) {
    clear(root, d * d);
    EACH(j, 0, d) {
        const vd *column = composite + COLUMNS(d) + j * (d + 1), scale = v_sqrt(column[d]);
        EACH(i, 0, j + 1) root[i * d + j] = v_mul(column[i], scale);
    }
    return (tile){.count = 1,
                  .transition = {composite, 0},
                  .offset = {composite + SHIFT(d), 0},
                  .loading = {composite + LOAD(d), 0},
                  .root = {root, 0}};
}

/* Whether a composite's transition is negligible, in the units that its noise sets. */
static int has_forgotten(const worker *w, const vd *composite, vd *growth) {
    const int64_t d = w->d;
    vd *variances = w->spare;
    int forgotten = 1;
    clear(variances, d);
    EACH(j, 0, d) {
        const vd *column = composite + COLUMNS(d) + j * (d + 1);
        EACH(i, 0, j + 1) variances[i] = v_add(variances[i], weighted_square(column[d], column[i]));
    }
    EACH(i, 0, d)
        EACH(j, 0, d) {
            const vd entry = composite[i * d + j], effect = weighted_square(variances[j], entry);
            const vm small = m_and(v_lt(v_zero(), variances[j]),
                                   v_le(effect, v_mul(variances[i], v_set(RP_FORGOTTEN))));
            const vm bounded =
                v_le(v_abs(v_mul(entry, composite[j * d + i])), v_set(RP_MOST_GROWTH));
            forgotten &= m_all(m_or(small, v_eq(entry, v_zero())));
            *growth = v_select(bounded, *growth, v_set(1));
        }
    return forgotten;
}

/* Go back from `*at` to the start, or only until the composite has forgotten if `stop`. */
static int reduce_from(worker *w, int64_t *at, vd *message, vd *composite, int stop, vd *growth,
                       int *forgotten) {
    const int spike = w->job->edges.loading.data != NULL;
    start_message(w->d, message, in_all_lanes(0));
    start_composite(w->d, composite);
    for (*forgotten = 0; *at > 0 && !(stop && *forgotten);) {
        const int64_t count = (*at - 1) % w->plan->tile + 1;
        *at -= count;
        go_back(w, read_tile(w, *at, count, message), message, spike, w->gains, w->loads);
        w->sized->compose(w->d, count, w->gains, spike ? w->loads : NULL, composite, w->spare);
        *forgotten = has_forgotten(w, composite, growth);
        RP_TRY(rp_tick(w->run, work_of(w, count)));
    }
    return RP_OK;
}

static int reduce_pieces(worker *w, int64_t piece) {
    const int64_t d = w->d;
    const int may_skip = rp_keeps_gains(w->job) && !w->job->edges.loading.data;
    int64_t at = w->length;
    int forgotten, skipped = 0;
    vd growth = v_zero();
    RP_TRY(reduce_from(w, &at, w->message, w->composite, !w->job->edges.loading.data, &growth,
                       &forgotten));
    if (forgotten) clear(w->composite, d * d);
    int64_t head = rp_round_up(w->padded + (w->length - at) * 9 / 8, w->plan->tile);
    for (; may_skip && !skipped && 2 * head < at; head *= 2) {
        int64_t from = head;
        RP_TRY(reduce_from(w, &from, w->second, w->head, 0, &growth, &skipped));
    }
    if (at && !skipped) RP_TRY(sweep_back(w, w->message, 0, at, 0));
    const vd flags[2] = {v_set(skipped), growth};
    /* RP_EXPAND reads these even if RP_JOIN gives up on the ring. */
    for (int l = 0; l < w->used; l++)
        memset(record_of(w, piece + l), 0, (size_t)RECORD(d) * sizeof(double));
    write_records(w, piece, OWN_MESSAGE(d), skipped ? w->second : w->message, MESSAGE(d));
    write_records(w, piece, OWN_EDGE(d), w->composite, COMPOSITE(d));
    write_records(w, piece, SKIPPED(d), flags, 2);
    return RP_OK;
}

static void add_tallies(int64_t d, vd *to, const vd *from) {
    EACH(i, 0, LARGEST_SPIKE + d)
        to[i] = i < LARGEST_VALUE ? v_add(to[i], from[i]) : v_max(to[i], from[i]);
}

/* Add `sign` times the squares that a message's rows leave at the means of a state. */
static void add_misfit(int64_t d, const vd *message, const vd *state, double sign, vd *squares) {
    EACH(i, 0, 2 * d) {
        const vd *row = message + i * ROW(d), *t = state + T_MEAN(d);
        vd left = dot_any(row[VALUE(d)], 1, row, i < d ? state : t, 1, d);
        if (i < d) left = dot_any(left, 0, row + SPIKE(d), t, 1, d);
        *squares =
            v_fma(weighted_square(v_max(row[WEIGHT(d)], v_zero()), left), v_set(sign), *squares);
    }
}

/* The pieces of one axis of a ring. */
typedef struct series {
    int64_t first, last, step;
} series;

static series pieces_of(const worker *w, int64_t ring) {
    const int64_t axes = w->job->axes.count, *firsts = w->plan->first_piece + ring / axes;
    return (series){firsts[0] + ring % axes, firsts[1] - axes + ring % axes, axes};
}
#define EACH_PIECE(piece, of) \
    for (int64_t piece = (of).first; piece <= (of).last; piece += (of).step)

/* The ring of one ring's pieces, with the same numbers in every lane. */
static int join_pieces(worker *w, int64_t ring) {
    const int64_t d = w->d;
    const series all = pieces_of(w, ring);
    rp_outcome *outcome = w->job->outcomes + ring;
    double count = 0, skipped = 0;
    EACH_PIECE(piece, all) {
        if (record_of(w, piece)[GROWTH(d)] != 0) return RP_OK; /* it is left to RP_WHOLE */
        count++, skipped += record_of(w, piece)[SKIPPED(d)];
    }
    vd *message = w->message, *own = w->third, *tallies = message + TALLIES(d);
    start_message(d, message, in_all_lanes(w->job->closed));
    for (int64_t piece = all.last; piece >= all.first; piece -= all.step) {
        const double *record = record_of(w, piece);
        has_spike(w, message);
        write_records(w, piece, END_MESSAGE(d), message, MESSAGE(d));
        broadcast(own, record + OWN_MESSAGE(d), MESSAGE(d));
        broadcast(w->composite, record + OWN_EDGE(d), COMPOSITE(d));
        EACH(i, d, 2 * d)
            EACH(j, 0, d) { /* rows on t become rows without x */
                own[i * ROW(d) + SPIKE(d) + j] = v_sub(v_zero(), own[i * ROW(d) + j]);
                own[i * ROW(d) + j] = v_zero();
            }
        tile node = edge_of(d, w->composite, w->edge);
        node.rows = own, node.m = w->job->edges.loading.data ? 2 * d : d;
        backward_carefully(d, &node, message, 1, w->edge_gains, w->edge_load, w->spare);
        add_tallies(d, tallies, own + TALLIES(d));
        write_records(w, piece, OWN_GAINS(d), w->edge_gains, GAINS(d));
        write_records(w, piece, OWN_LOAD(d), w->edge_load, d * d);
        RP_TRY(rp_tick(w->run, 4 * work_of(w, 1)));
    }
    /* Skipped nodes are missing from the likelihood, which RP_FINISH then takes from the pieces. */
    copy(own, message, MESSAGE(d));
    if (skipped) tallies[SQUARES] = tallies[VOLUME] = v_zero();
    settle(w, message);
    start_state(w);
    if (skipped) add_misfit(d, own, w->state, -1, w->second + TALLIES(d) + SQUARES);
    EACH_PIECE(piece, all) {
        if (!rp_keeps_gains(w->job)) break;
        write_records(w, piece, FIRST_STATE(d), w->state, STATE(d));
        broadcast(w->edge_gains, record_of(w, piece) + OWN_GAINS(d), GAINS(d));
        broadcast(w->edge_load, record_of(w, piece) + OWN_LOAD(d), d * d);
        follow_edge(w, w->edge_gains, w->edge_load);
        write_records(w, piece, LAST_STATE(d), w->state, STATE(d));
    }
    write_outcomes(w, w->second + TALLIES(d), w->state[DOUBTED(d)]);
    outcome->pieces = count, outcome->skipped = skipped;
    return RP_OK;
}

static int expand_pieces(worker *w, int64_t piece) {
    const int64_t d = w->d;
    vd *message = w->message, *tallies = message + TALLIES(d);
    read_records(w, piece, END_MESSAGE(d), message, MESSAGE(d));
    read_records(w, piece, LAST_STATE(d), w->state, STATE(d));
    clear(tallies, LARGEST_SPIKE + d);
    add_misfit(d, message, w->state, -1, tallies + SQUARES);
    RP_TRY(sweep_back(w, message, 0, w->length, 1));
    read_records(w, piece, FIRST_STATE(d), w->state, STATE(d));
    add_misfit(d, message, w->state, 1, tallies + SQUARES);
    RP_TRY(sweep_forward(w, 0, w->length));
    write_records(w, piece, OWN_MESSAGE(d), message, MESSAGE(d));
    write_records(w, piece, LAST_STATE(d), w->state, STATE(d));
    return RP_OK;
}

static void finish_ring(worker *w, int64_t ring) {
    const int64_t d = w->d;
    const series all = pieces_of(w, ring);
    rp_outcome *outcome = w->job->outcomes + ring;
    if (outcome->pieces == 0) return;
    const double *parameter = record_of(w, all.first) + FIRST_STATE(d);
    if (outcome->skipped != 0 && w->job->closed) outcome->volume += (double)d * LOG_TWO_PI;
    EACH_PIECE(piece, all) {
        const double *tallies = record_of(w, piece) + OWN_MESSAGE(d) + TALLIES(d);
        double of_mean = tallies[LARGEST_VALUE], of_root = 0;
        EACH(i, 0, d) {
            const double spike = tallies[LARGEST_SPIKE + i], *root = parameter + T_ROOT(d) + i * d;
            of_mean = fmax(of_mean, spike * parameter[T_MEAN(d) + i] * parameter[T_MEAN(d) + i]);
            EACH(j, i, d) of_root = fmax(of_root, spike * root[j] * root[j]);
        }
        outcome->mean_error = fmax(outcome->mean_error, DBL_EPSILON * sqrt(of_mean));
        outcome->root_error = fmax(outcome->root_error, DBL_EPSILON * sqrt(of_root));
        outcome->step_error = fmax(outcome->step_error, DBL_EPSILON * sqrt(tallies[LARGEST_PIVOT]));
        outcome->doubts += tallies[DOUBTS] + record_of(w, piece)[LAST_STATE(d) + DOUBTED(d)];
        outcome->steady += tallies[STEADY];
        if (outcome->skipped == 0) continue;
        outcome->squares += tallies[SQUARES], outcome->volume += tallies[VOLUME];
    }
    broadcast(w->first_shared, parameter + SHARED(d), d * d);
    broadcast(w->state, record_of(w, all.last) + LAST_STATE(d), STATE(d));
    close_cross(w);
}

#endif
