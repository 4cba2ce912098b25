/* A block of wide messages walking round a ring together, and which states are worth a row. */

#define MOST_ROWS 32
#define LOADED_NODES 16 /* whose likelihoods a plain walk without a history has in hand */
/* A state that holds less than exp(-this) of the mass is below rounding. */
#define NEGLIGIBLE_NATS 42.0

typedef struct row_scratch {
    int64_t D, P, block; /* `block` rows walk together */
    edge_cache edges;
    double *evidence;           /* one wide row */
    double *arriving, *leaving; /* a block each: before and after a node's evidence */
    double *plain, *terms;      /* block x P plain numbers each */
    double *likelihoods;        /* LOADED_NODES plain rows */
    int32_t *sources;           /* two lists of states */
    double *opening_rows;       /* for collapse_plainly */
    double shifts[MOST_ROWS];   /* row r is 2^shifts[r] times what is stored */
    rp_sum nats;                /* and all are exp(nats) times that */
} row_scratch;

static void take_row_scratch(row_scratch *s, rp_arena *arena, const rp_discrete_model *model) {
    s->D = model->states;
    s->P = padded(s->D);
    s->block = RP_MIN(s->D + 1, MOST_ROWS);
    take_edge_cache(&s->edges, arena, model);
    s->evidence = take_rows(arena, 1, s->D);
    s->arriving = take_rows(arena, s->block, s->D);
    s->leaving = take_rows(arena, s->block, s->D);
    s->plain = rp_take_doubles(arena, s->block * s->P);
    s->terms = rp_take_doubles(arena, s->block * s->P);
    s->likelihoods = rp_take_doubles(arena, LOADED_NODES * s->P + 4 * RP_W);
    s->sources = (int32_t *)rp_take(arena, 2 * s->P, sizeof(int32_t));
}

RP_INLINE double *nth_row(const row_scratch *s, double *rows, int64_t r) {
    return rows + r * 2 * s->P;
}

RP_INLINE void copy_rows(const row_scratch *s, double *out, const double *rows, int64_t count) {
    memcpy(out, rows, (size_t)(count * 2 * s->P) * sizeof(double));
}

RP_INLINE void reset_scales(row_scratch *s) {
    memset(s->shifts, 0, (size_t)s->block * sizeof(double));
    s->nats = (rp_sum){0, 0};
}

/* Rough cycles for `count` rows to pass one node, for planning and for polling. */
RP_INLINE int64_t row_step_cost(int64_t D, int64_t count) {
    const int64_t vectors = padded(D) / RP_W;
    if (count == 1) return 250 + vectors * (25 + (D <= 64 ? D : 2 * D));
    return 250 + 15 * vectors + count * (24 + vectors * (12 + D / 2));
}

/* out = arriving * the evidence of a node, rescaled. */
RP_INLINE int absorb(row_scratch *s, double *out, const ring *r, int64_t node, int64_t count) {
    const double top = row_from_logs(s->evidence, evidence_at(r, node), s->D);
    if (top != top) return RP_BAD_VALUE;
    rp_sum_add(&s->nats, top);
    for (int64_t i = 0; i < count; i++)
        s->shifts[i] +=
            row_multiply(nth_row(s, out, i), nth_row(s, s->arriving, i), s->evidence, s->P);
    return RP_OK;
}

/* arriving = rows * edge k, forward or backward. */
RP_INLINE int traverse(rp_run *run, row_scratch *s, const double *rows, const ring *r, int64_t k,
                       int backward, int64_t count) {
    const edge *e = edge_at(&s->edges, r, k, backward);
    cross(s->arriving, e, rows, count, s->D, s->plain);
    rp_sum_add(&s->nats, e->log_scale);
    return rp_tick(run, row_step_cost(s->D, count));
}

/* Evidence this far below a node's best makes a state negligible whatever its neighbours are, given
 * the potentials on its two sides. */
RP_INLINE double negligible_between(const rp_potentials *edges, const rp_potentials *other) {
    if (edges->has_zeros || other->has_zeros) return INFINITY;
    /* The 17 covers the sum over as many as 2^24 such states. */
    return NEGLIGIBLE_NATS + 17 + log_spread(other) + RP_MAX(log_spread(edges), log_spread(other));
}

static double negligible_gap(const ring *r, int64_t node) {
    const rp_potentials *edges = &r->model->edges;
    const int at_end = node == 0 || node == r->n - 1;
    return negligible_between(edges, at_end ? closing_potentials(r->model) : edges);
}

/* Whether the closing edge has a move into `state` of the first node, or out of it at the last. */
static int closing_touches(const ring *r, int64_t state, int at_last) {
    const double zero = closing_potentials(r->model)->logarithms ? -INFINITY : 0;
    for (int64_t other = 0; other < r->D; other++)
        if (r->closing[at_last ? state * r->D + other : other * r->D + state] > zero) return 1;
    return 0;
}

/* Count the states of a node that can hold a noticeable share of the mass, and list them if asked.
 */
static int64_t live_states(const ring *r, int64_t node, int64_t *live) {
    const double *logs = evidence_at(r, node);
    const double floor = logs ? largest_log(logs, r->D) - negligible_gap(r, node) : 0;
    const int at_end = (node == 0 || node == r->n - 1) && closing_potentials(r->model)->has_zeros;
    int64_t count = 0;
    for (int64_t state = 0; state < r->D; state++) {
        if (logs && (logs[state] < floor || logs[state] == -INFINITY)) continue;
        if (at_end && !closing_touches(r, state, node > 0)) continue;
        if (live) live[count] = state;
        count++;
    }
    return count;
}

/* A kernel may stop early on an impossible ring, but bad evidence further on is still an error. */
static int check_evidence(const ring *r) {
    const double top = r->evidence ? largest_log(r->evidence, r->n * r->D) : 0;
    return top == top ? RP_OK : RP_BAD_VALUE;
}
