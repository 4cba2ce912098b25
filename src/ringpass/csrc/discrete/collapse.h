/* Opening a ring into an equivalent chain.
 *
 * Start one message from each state of node 0 and walk forward. Once they are all proportional,
 * the product of that stretch has rank one, and the proportions are the exact backward message at
 * node 0, whatever the rest of the ring does. Walking backward from node n - 1 gives the exact
 * forward message there. If the two stretches are disjoint, every node lies outside one of them,
 * and the chain between those two messages has the ring's marginals. */

#define FEWEST_REDUCED 12 /* rows; fewer walk faster than they are reduced */

/* Two wide rows at node 0. The ring's weight is (arrival, once round, dotted with departure) over
 * (arrival dotted with departure), so neither one's scale matters. */
typedef struct opening {
    double *arrival;   /* the forward message, without the node's evidence */
    double *departure; /* the backward message, with it */
    int64_t memory;    /* nodes over which a message was seen to forget its start; 0 if unknown */
} opening;

static void take_opening(opening *o, rp_arena *arena, int64_t D) {
    o->arrival = take_rows(arena, 1, D);
    o->departure = take_rows(arena, 1, D);
}

/* Whether row = ratio * reference. The pivot is a state where the reference is positive. */
RP_INLINE int is_proportional(const double *row, const double *reference, int64_t P, int64_t pivot,
                              rp_wide *ratio) {
    const vd factor = v_set(row[pivot] / reference[pivot]);
    const vd shift = v_set(row[pivot] > 0 ? row[P + pivot] - reference[P + pivot] : 0);
    for (int64_t j = 0; j < P; j += RP_W) {
        const wide_lanes x = row_load(row, P, j), y = row_load(reference, P, j);
        const vd gap = v_sub(v_sub(x.exponent, y.exponent), shift);
        const vd found = v_scale(x.mantissa, v_select(v_le(v_abs(gap), v_set(2)), gap, v_set(4)));
        const vd expected = v_mul(y.mantissa, factor);
        if (!m_all(v_le(v_abs(v_sub(found, expected)), v_mul(expected, v_set(AGREEMENT)))))
            return 0;
    }
    *ratio = rp_wide_of(v_first(factor), v_first(shift));
    return 1;
}

/* Whether rows 1 ... count of `arriving` are proportional to row 0; if so `ratios` gets how. */
static int has_collapsed(const row_scratch *s, const int64_t *states, int64_t count,
                         double *ratios) {
    int64_t pivot = 0;
    while (pivot < s->D && is_zero(row_get(s->arriving, s->P, pivot))) pivot++;
    if (pivot == s->D) return 0;
    for (int64_t i = 1; i <= count; i++) {
        rp_wide ratio;
        if (!is_proportional(nth_row(s, s->arriving, i), s->arriving, s->P, pivot, &ratio))
            return 0;
        ratio.exponent += s->shifts[i] - s->shifts[0];
        row_set(ratios, s->P, states[i - 1], ratio);
    }
    return 1;
}

/* The walk from one end of a ring. Its states go in blocks, which all compare their messages with
 * the same one. */
typedef struct stretch {
    int64_t *live, count, blocks;
    int64_t *lengths; /* per block: edges crossed until it collapsed, or -1 */
    double *ratios;   /* a wide row */
} stretch;

typedef struct collapse_scratch {
    stretch ends[2]; /* from node 0 forward, and from node n - 1 backward */
} collapse_scratch;

/* States in a block. Plain rows take as many as they can, because they all share one basis. */
RP_INLINE int64_t block_states(const rp_discrete_model *model) {
    const int64_t D = model->states, most = is_mixing(&model->edges) ? (1 << 18) / padded(D) : 0;
    return RP_MIN(D, RP_MAX(most, MOST_ROWS - 1));
}

static void take_collapse_scratch(collapse_scratch *c, row_scratch *s, rp_arena *arena,
                                  const rp_discrete_model *model) {
    const int64_t D = model->states, rows = is_mixing(&model->edges) ? block_states(model) + 1 : 0;
    s->opening_rows = rp_take_doubles(arena, 2 * rows * s->P + basis_size(D, rows));
    for (int end = 0; end < 2; end++) {
        c->ends[end].live = (int64_t *)rp_take(arena, D, sizeof(int64_t));
        c->ends[end].lengths = (int64_t *)rp_take(arena, D, sizeof(int64_t));
        c->ends[end].ratios = take_rows(arena, 1, D);
    }
}

static void indicate_live(double *row, const stretch *st, int64_t P) {
    row_indicator(row, P, 0, 0);
    for (int64_t i = 0; i < st->count; i++) row_set(row, P, st->live[i], (rp_wide){1, 0});
}

/* Whether `count` positive plain rows are proportional to the first, within a relative tolerance.
 */
static int agree_plainly(const double *rows, int64_t count, int64_t P, double tolerance) {
    for (const double *row = rows + (count - 1) * P; row > rows; row -= P) {
        const vd ratio = v_set(row[0] / rows[0]);
        for (int64_t j = 0; j < P; j += RP_W) {
            const vd expected = v_mul(v_load(rows + j), ratio);
            const vd error = v_abs(v_sub(v_load(row + j), expected));
            if (!m_all(v_le(error, v_mul(expected, v_set(tolerance))))) return 0;
        }
    }
    return 1;
}

/* Across mixing edges no message dies, so that of the first live state serves for comparison. */
static int collapse_plainly(rp_run *run, row_scratch *s, const ring *r, stretch *st, int backward,
                            int64_t block, int64_t budget) {
    const int64_t first = block * block_states(r->model), P = s->P, extra = block > 0;
    const int64_t count = RP_MIN(block_states(r->model), st->count - first);
    course c = course_of(s, r, count + extra);
    walker w = walker_at(&c, backward ? r->n - 1 : 0, s->opening_rows, s->sources);
    basis b = basis_on(s->opening_rows + 2 * c.count * P, s->D, c.count);
    const int reduces = c.count >= FEWEST_REDUCED && (r->n > 128 || c.count > 32);
    rp_sum nats = {0, 0};
    indicate_plainly(w.own, P, st->live, extra);
    indicate_plainly(w.own + extra * P, P, st->live + first, count);
    /* The budget is for all the rows, so fewer may walk further. */
    for (int64_t length = 0, left = budget * c.count; left > 0 && length < (r->n - 1) / 2;) {
        const int64_t between_comparisons =
            b.rank ? 10 + length / 32 : (c.count * P <= 256 ? 4 : 1) + length / 8;
        const int64_t steps = RP_MIN(between_comparisons, (r->n - 1) / 2 - length);
        RP_TRY(walk_plainly(run, s, &c, &w, steps, backward, &nats));
        length += steps;
        left -= steps * c.count;
        if (!(fabs(nats.high) < INFINITY)) break;
        if (!b.rank && agree_plainly(w.arriving, c.count, P, AGREEMENT)) {
            for (int64_t i = 0; i < c.count; i++) b.floors[i] = w.arriving[i * P] / w.arriving[0];
        } else {
            /* On a short walk, rows still far apart a third of the way are unlikely to agree. */
            const int late = budget <= 256 && 3 * length > budget && !b.rank;
            if (late && !agree_plainly(w.arriving, c.count, P, reduces ? WIDEST_RATIOS : 0.1))
                break;
            if (reduces) reduce_basis(&b, &w);
            if (b.rank) c.count = b.rank;
            if (b.rank != 1) continue;
            for (int64_t i = 0; i < b.states; i++) b.floors[i] *= b.weights[i];
        }
        for (int64_t i = 0; i < count; i++)
            row_set(st->ratios, P, st->live[first + i], rp_wide_of(b.floors[extra + i], 0));
        st->lengths[block] = length;
        break;
    }
    return RP_OK;
}

static int collapse_block(rp_run *run, row_scratch *s, const ring *r, stretch *st, int backward,
                          int64_t block, int64_t budget) {
    const int64_t first = block * block_states(r->model);
    const int64_t count = RP_MIN(block_states(r->model), st->count - first);
    const int64_t *states = st->live + first;
    st->lengths[block] = -1;
    if (is_mixing(&r->model->edges))
        return collapse_plainly(run, s, r, st, backward, block, budget);

    indicate_live(s->arriving, st, s->P);
    reset_scales(s);
    RP_TRY(absorb(s, s->leaving, r, backward ? r->n - 1 : 0, 1));
    for (int64_t i = 0; i < count; i++)
        row_indicator(nth_row(s, s->leaving, i + 1), s->P, states[i], states[i] + 1);
    for (int64_t length = 1; length <= budget && s->shifts[0] > -INFINITY; length++) {
        const int64_t node = backward ? r->n - 1 - length : length;
        RP_TRY(traverse(run, s, s->leaving, r, backward ? node : node - 1, backward, count + 1));
        /* Compared before the evidence, whose huge exponents could hide the difference. */
        if (has_collapsed(s, states, count, st->ratios)) {
            st->lengths[block] = length;
            break;
        }
        RP_TRY(absorb(s, s->leaving, r, node, count + 1));
    }
    return RP_OK;
}

/* Scratch for several threads: the row scratch of worker w is `stride` bytes after that of w - 1.
 */
typedef struct crew {
    row_scratch *first;
    size_t stride;
    int workers;
} crew;

typedef struct collapse_job {
    crew crew;
    const ring *ring;
    collapse_scratch *scratch;
    int64_t budget, done; /* `done` tasks came before */
} collapse_job;

/* Rough cycles for the walks that open a ring to pass one node. */
RP_INLINE int64_t opening_step_cost(const rp_discrete_model *model, int64_t live) {
    return is_mixing(&model->edges)
               ? plain_step_cost(model->states, live, live) + 10 * padded(model->states) / RP_W
               : row_step_cost(model->states, live + 1);
}

/* The ends take turns, block by block. The very first shows whether the attempt is worth making,
 * so the others may walk twice as far. */
static int collapse_task(rp_run *run, void *argument, int64_t index, int worker) {
    const collapse_job *job = (const collapse_job *)argument;
    row_scratch *s = (row_scratch *)((char *)job->crew.first + (size_t)worker * job->crew.stride);
    const int64_t task = job->done + index, block = task / 2;
    const int64_t budget = RP_MIN(task ? 2 * job->budget : job->budget, (job->ring->n - 1) / 2);
    stretch *st = &job->scratch->ends[task % 2];
    return block < st->blocks
               ? collapse_block(run, s, job->ring, st, (int)(task % 2), block, budget)
               : RP_OK;
}

static void plan_stretch(const row_scratch *s, stretch *st, const ring *r, int64_t node) {
    st->count = live_states(r, node, st->live);
    st->blocks = rp_ceil_div(st->count, block_states(r->model));
    row_indicator(st->ratios, s->P, 0, 0);
}

/* ratios = ratios * the evidence of a node, rescaled. */
static int weigh_ratios(row_scratch *s, stretch *st, const ring *r, int64_t node) {
    copy_rows(s, s->arriving, st->ratios, 1);
    return absorb(s, st->ratios, r, node, 1);
}

/* What the caller needs to be exact. */
typedef enum { NEED_PARTITION, NEED_MARGINALS, NEED_CLOSING_PAIR } need;

/* Try to open a ring, walking at most `budget` edges from either end. */
static int open_ring(rp_run *run, crew c, collapse_scratch *scratch, const ring *r, need needed,
                     int64_t budget, opening *o, int *opened) {
    row_scratch *s = c.first;
    stretch *ends = scratch->ends;
    o->memory = 0;
    *opened = 1;
    if (closing_potentials(r->model)->equal_rows && needed != NEED_CLOSING_PAIR) {
        row_indicator(o->departure, s->P, 0, r->D);
        cross(o->arrival, edge_at(&s->edges, r, r->n - 1, 0), o->departure, 1, r->D, s->plain);
        return RP_OK;
    }
    plan_stretch(s, &ends[0], r, 0);
    if (ends[0].count == 1) {
        row_indicator(o->arrival, s->P, ends[0].live[0], ends[0].live[0] + 1);
        copy_rows(s, o->departure, o->arrival, 1);
        return RP_OK;
    }
    *opened = 0;
    budget = RP_MIN(budget, (r->n - 1) / 2);
    if (budget < 1 || ends[0].count == 0) return RP_OK;

    /* The partition function is a trace, which one stretch of rank one is enough for. */
    ends[1].blocks = 0;
    if (needed != NEED_PARTITION) plan_stretch(s, &ends[1], r, r->n - 1);
    collapse_job job = {c, r, scratch, budget, 0};
    const int workers = opening_step_cost(r->model, ends[0].count) > 1500 ? c.workers : 1;
    const int64_t at_once = workers > 1 ? 2 : 1;
    RP_TRY(rp_spread(run, workers, at_once, collapse_task, &job));
    if (ends[0].lengths[0] < 0) return RP_OK;
    job.done = at_once;
    RP_TRY(rp_spread(run, workers, 2 * RP_MAX(ends[0].blocks, ends[1].blocks) - at_once,
                     collapse_task, &job));
    for (int end = 0; end < 2; end++)
        for (int64_t block = 0; block < ends[end].blocks; block++) {
            if (ends[end].lengths[block] < 0) return RP_OK;
            o->memory = RP_MAX(o->memory, ends[end].lengths[block]);
        }

    RP_TRY(weigh_ratios(s, &ends[0], r, 0));
    copy_rows(s, o->departure, ends[0].ratios, 1);
    if (needed == NEED_PARTITION) {
        /* Any start will do, but only among the states that were seen to collapse. */
        indicate_live(o->arrival, &ends[0], s->P);
    } else {
        RP_TRY(weigh_ratios(s, &ends[1], r, r->n - 1));
        cross(o->arrival, edge_at(&s->edges, r, r->n - 1, 0), ends[1].ratios, 1, r->D, s->plain);
    }
    *opened = 1;
    return RP_OK;
}

/* For a ring that was opened without a walk: guess its memory from a few states' messages. */
static int estimate_memory(rp_run *run, row_scratch *s, collapse_scratch *scratch, const ring *r,
                           int64_t budget, opening *o) {
    stretch *st = &scratch->ends[0];
    budget = RP_MIN(budget, (r->n - 1) / 2);
    /* The second half of the ring, because the first node may be observed. */
    const ring half = part_of(r, r->n / 2, r->n);
    st->count = RP_MIN(r->D, 7);
    for (int64_t i = 0; i < st->count; i++) st->live[i] = i * r->D / st->count;
    RP_TRY(collapse_block(run, s, &half, st, 0, 0, budget));
    /* Messages that never agree may still agree from the true start, so tiles get their chance. */
    o->memory = st->lengths[0] < 0 ? budget : st->lengths[0];
    return RP_OK;
}
