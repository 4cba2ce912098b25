/* One iteration of belief propagation, in place. */
#ifndef RP_DISCRETE_CALLS_UPDATE_H
#define RP_DISCRETE_CALLS_UPDATE_H

#include "../call.h"
#include "../rows/block.h"

#define UNDERFLOW_NATS (-700.0)

typedef struct updater {
    row_scratch rows;
    const rp_messages *messages;
    double *wrapped; /* the two messages that a parallel step overwrites before it reads them */
    double residual; /* a ratio for plain messages, and its logarithm for logarithms */
    double screen;   /* no entry within this factor of its old value can raise the ratio */
    int vanished;
} updater;

/* target = (source * evidence) * edge, scaled to sum to one. */
RP_INLINE void update_plain(updater *u, double *target, const double *source,
                            const double *evidence, const edge *e, const int64_t D) {
    const int64_t P = padded(D);
    double *sent = u->rows.plain, *fresh = u->rows.terms;
    for (int64_t j = 0; j < P; j += RP_W)
        v_store(sent + j, v_mul(load_part(source, D, j, 0), load_part(evidence, D, j, 0)));
    const product p = {fresh, sent, e->plain, P, P, 1, e->stride, D, NULL};
    if (P == RP_W) product_row(&p, 0, 1, 0);
    else if (P == 2 * RP_W) product_row(&p, 0, 2, 0);
    else multiply(&p, 1, P);
    vd sum = v_load(fresh);
    for (int64_t j = RP_W; j < P; j += RP_W) sum = v_add(sum, v_load(fresh + j));
    const double total = v_total(sum);
    u->vanished |= !(total > 0);
    const vd factor = v_set(1 / total), screen = v_set(u->screen);
    unsigned calm = RP_ALL_LANES;
    for (int64_t j = 0; j < P; j += RP_W) {
        const vd now = v_mul(v_load(fresh + j), factor), old = load_part(target, D, j, 0);
        calm &= m_bits(m_and(v_le(now, v_mul(old, screen)), v_le(old, v_mul(now, screen))));
        v_store(sent + j, old);
        store_part(target, D, j, now);
    }
    if (calm == RP_ALL_LANES) return;
    vd high = v_zero(), low = v_set(INFINITY);
    for (int64_t j = 0; j < P; j += RP_W) {
        const vd now = v_mul(v_load(fresh + j), factor), old = v_load(sent + j),
                 ratio = v_div(now, old);
        const vm present = v_lt(v_zero(), v_add(now, old));
        high = v_select(present, v_max(high, ratio), high);
        low = v_select(present, v_min(low, ratio), low);
    }
    const double most = v_largest(high), least = v_smallest(low);
    if (most <= u->residual * least && most < INFINITY) return;
    u->residual = most < INFINITY ? most / least : INFINITY;
    u->screen = RP_MIN(sqrt(u->residual), DBL_MAX);
}

/* The same on logarithms. `opposite` and `there` are the other message and the evidence at the
 * target's node. */
RP_NOINLINE void update_logs(updater *u, double *target, const double *source,
                             const double *evidence, const edge *e, const double *opposite,
                             const double *there) {
    row_scratch *s = &u->rows;
    const int64_t D = s->D, P = s->P;
    double *fresh = s->terms;
    for (int64_t j = 0; j < P; j += RP_W)
        v_store(fresh + j, v_add(load_part(source, D, j, 0), load_part(evidence, D, j, 0)));
    row_from_logs(s->leaving, fresh, D);
    cross(s->arriving, e, s->leaving, 1, D, s->plain);
    const rp_wide total = row_dot(fresh, s->arriving, s->evidence, P);
    u->vanished |= is_zero(total);
    vd belief = v_set(-INFINITY), high = v_set(-INFINITY), low = v_set(INFINITY);
    for (int64_t j = 0; j < P; j += RP_W) {
        const wide_lanes x = row_load(s->arriving, P, j);
        const vd now = v_log_wide((wide_lanes){v_mul(x.mantissa, v_set(1 / total.mantissa)),
                                               v_sub(x.exponent, v_set(total.exponent))});
        v_store(fresh + j, now);
        v_store(s->plain + j,
                v_add(now, v_add(load_part(opposite, D, j, 0), load_part(there, D, j, 0))));
        belief = v_max(belief, v_load(s->plain + j));
    }
    const vd visible = v_set(v_largest(belief) + UNDERFLOW_NATS);
    for (int64_t j = 0; j < P; j += RP_W) {
        const vd now = v_load(fresh + j), old = load_part(target, D, j, -INFINITY),
                 larger = v_max(now, old);
        const vd change = v_sub(now, old), rounding = v_mul(v_abs(larger), v_set(4 * DBL_EPSILON));
        const vm moved = v_lt(rounding, v_abs(change));
        /* An entry that no double can show any more may go on falling without holding things up. */
        const vm shown =
            m_or(v_lt(v_set(UNDERFLOW_NATS), larger), v_lt(visible, v_load(s->plain + j)));
        high = v_select(moved, v_max(high, change), high);
        low = v_select(m_and(moved, shown), v_min(low, change), low);
        store_part(target, D, j, now);
    }
    const double most = v_largest(high), least = v_smallest(low);
    /* Both messages sum to one, so the changes lie on both sides of zero. */
    u->residual = RP_MAX(u->residual, RP_MAX(most, 0) - RP_MIN(least, 0));
}

RP_INLINE void update_nodes(updater *u, const ring *r, int parallel, int64_t first, int64_t end,
                            const int64_t D) {
    const rp_messages m = *u->messages;
    const int64_t n = r->n;
    /* Against the flow every message is read before it is overwritten; with the flow, after. */
    for (int64_t step = first; step < end; step++) RP_UNROLL
        for (int backward = 0; backward < 2; backward++) {
            const int64_t node = parallel != backward ? n - 1 - step : step;
            const int wraps = node == (backward ? n - 1 : 0);
            const int64_t from = wraps ? n - 1 - node : backward ? node + 1 : node - 1;
            double *messages = backward ? m.backward : m.forward;
            const double *source = wraps ? u->wrapped + backward * D : messages + from * D;
            const edge *e = edge_at(&u->rows.edges, r, backward ? node : from, backward);
            if (m.logarithms)
                update_logs(u, messages + node * D, source, m.evidence + from * D, e,
                            (backward ? m.forward : m.backward) + node * D, m.evidence + node * D);
            else update_plain(u, messages + node * D, source, m.evidence + from * D, e, D);
        }
}

static int update_ring(rp_run *run, const discrete_call *call, rp_arena *arena) {
    const rp_messages *m = call->messages;
    const int64_t states = call->model->states, batch = RP_MAX(1, 65536 / (states * states));
    const int parallel = call->schedule == RP_PARALLEL;
    updater u;
    take_row_scratch(&u.rows, arena, call->model, 1);
    u.wrapped = take_doubles(arena, 2 * states);
    if (!run) return RP_OK;
    const ring r = make_ring(call->model, m->nodes, m->first_edge, m->closing);
    u.messages = m;
    u.residual = m->logarithms ? 0 : 1;
    u.screen = 1;
    u.vanished = 0;
    row_indicator(u.rows.evidence, u.rows.P, 0, states);
    memcpy(u.wrapped, m->forward + (r.n - 1) * states, (size_t)states * sizeof(double));
    memcpy(u.wrapped + states, m->backward, (size_t)states * sizeof(double));
    for (int64_t first = 0; first < r.n; first += batch) {
        const int64_t end = RP_MIN(first + batch, r.n);
        if (states == 8) update_nodes(&u, &r, parallel, first, end, 8);
        else update_nodes(&u, &r, parallel, first, end, states);
        RP_TRY(rp_tick(run, 2 * (end - first) * row_step_cost(states, 1)));
    }
    *call->residual = m->logarithms ? u.residual : log(u.residual);
    return u.vanished ? RP_IMPOSSIBLE : RP_OK;
}

static void exponentiate(double *values, int64_t count) {
    for (int64_t j = 0; j < count; j += RP_W)
        store_part(values, count, j, v_exp(load_part(values, count, j, 0)));
}

#endif
