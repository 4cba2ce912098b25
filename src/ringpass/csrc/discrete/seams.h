/* An opened ring in pieces. Every seam is checked against the neighbour's result, and pieces that
 * guessed wrong run again from the true message. Agreement at every seam proves the answer. */

/* Forward messages must agree entry by entry. The slack is for entries near underflow, which only
 * an unchecked tile has. */
static int forward_agrees(const double *guess, const double *truth, int64_t D) {
    for (int64_t j = 0; j < D; j++)
        if (!(fabs(guess[j] - truth[j]) <= AGREEMENT * truth[j] + 0x1p-500)) return 0;
    return 1;
}

/* Given the forward messages the posterior is a Markov chain running backward, which does not
 * expand differences between marginals. So the marginals at the seam are what must agree. */
static int backward_agrees(const double *forward, const double *guess, const double *truth,
                           int64_t D) {
    double guessed = 0, found = 0, distance = 0;
    for (int64_t j = 0; j < D; j++) {
        guessed += forward[j] * guess[j];
        found += forward[j] * truth[j];
    }
    for (int64_t j = 0; j < D; j++)
        distance += forward[j] * fabs(guess[j] / guessed - truth[j] / found);
    return distance <= AGREEMENT;
}

/* List the pieces that guessed wrong, and hand them their neighbours' messages. False if one
 * failed. */
static int list_repairs(pieces *p) {
    const int64_t D = p->ring->D;
    p->listed = 0;
    for (int64_t piece = 0; piece < p->count; piece++) {
        if (!(fabs(*piece_field(p, piece, PIECE_LOG_WEIGHT)) < INFINITY)) return 0;
        double *start = piece_field(p, piece, PIECE_START), *end = piece_field(p, piece, PIECE_END);
        const double *before = piece > 0 ? piece_field(p, piece - 1, PIECE_LAST_FORWARD) : start;
        const int has_next = p->out.marginals && piece < p->count - 1;
        const double *after = has_next ? piece_field(p, piece + 1, PIECE_FIRST_BACKWARD) : end;
        const int start_agrees = forward_agrees(start, before, D);
        const int end_agrees =
            !has_next || backward_agrees(piece_field(p, piece, PIECE_LAST_FORWARD), end, after, D);
        if (!start_agrees) memcpy(start, before, (size_t)D * sizeof(double));
        if (!end_agrees) memcpy(end, after, (size_t)D * sizeof(double));
        if (!start_agrees || !end_agrees) p->list[p->listed++] = piece;
    }
    return 1;
}

/* How a ring is cut up. */
typedef struct cutting {
    int64_t width; /* pieces in a task: LANES for tiles, or one for plain rows */
    int64_t count, warm_up;
    double cost; /* rough cycles */
} cutting;

RP_INLINE int64_t warm_up_for(int64_t memory) { return memory + memory / 4 + 36; }

/* Rough cycles for rows to fetch and pack a node's own edge for each direction. */
RP_INLINE int64_t packing_cost(const ring *r) {
    return r->edge_stride ? 300 + 30 * r->D * padded(r->D) / RP_W : 0;
}

static cutting cut_for_tiles(const smoothing_plan *plan, int64_t n, int64_t memory) {
    const int64_t D = plan->D, longest = longest_piece(plan, n);
    if (!plan->use_tiles || n < 3 * SHORTEST_IN_PIECES || memory > longest)
        return (cutting){LANES, 0, 0, INFINITY};
    /* The memory is that of the slowest state. With many, a guess does well enough in less. */
    const int64_t warm = RP_MIN(D > 32 ? memory + 16 : warm_up_for(memory), longest);
    const int64_t wanted = RP_MIN(longest, RP_MAX(shortest_piece(D), 6 * warm));
    const int64_t count = count_pieces(n - 1, wanted, RP_MIN(warm, (longest + 1) / 2), LANES);
    const int passes = plan->needed == NEED_PARTITION ? 1 : 2 + plan->pairs;
    const int64_t gathering = plan->layout == EDGES_PER_NODE ? 60 * D * D + RP_W * D * D * D : 0;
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

static cutting cut_for_plain_rows(const smoothing_plan *plan, const ring *r, int64_t memory) {
    const int64_t D = plan->D, n = r->n, longest = longest_plain_piece(D, n);
    if (!is_mixing(&r->model->edges) || n < 2 || (n > longest && memory > longest))
        return (cutting){1, 0, 0, INFINITY};
    const int64_t warm = RP_MIN(warm_up_for(memory), longest), vectors = padded(D) / RP_W;
    const int64_t cached = CACHED_DOUBLES / plain_node_size(D, 1);
    const int64_t wanted =
        RP_MIN(longest, RP_MAX(RP_MAX(2 * shortest_piece(D), cached), 16 * warm));
    const int64_t count = count_pieces(n - 1, wanted, 1, 1);
    const int64_t step = plain_step_cost(D, 1, typical_live(r)), load = 14 * vectors;
    /* Without marginals there is only one walker, with nothing to hide its latency. */
    const int64_t node = load + (plan->needed == NEED_PARTITION ? step + 16 : 2 * step) +
                         plan->pairs * 2 * D * vectors + packing_cost(r);
    const double lean = D <= MOST_FIXED && !r->edge_stride && !plan->pairs ? 0.6 : 1;
    return (cutting){1, count, warm, lean * (double)(n + (count - 1) * warm) * (double)node};
}

/* Run until the seams agree. It gives up if repairs creep along a stretch that does not forget. */
static int run_pieces(rp_run *run, pieces *p, int64_t width, int *done) {
    int64_t tasks_left = 5 * rp_ceil_div(p->count, width);
    *done = 0;
    while (p->listed) {
        /* A few repairs would leave a tile nearly empty. */
        const int plainly = width == 1 || (p->listed <= RP_MIN(p->count, LANES) / 4 &&
                                           is_mixing(&p->ring->model->edges));
        if ((tasks_left -= rp_ceil_div(p->listed, width)) < 0) return RP_OK;
        RP_TRY(plainly ? rp_spread(run, p->threads, p->listed, plain_piece_task, p)
                       : rp_spread(run, p->threads, rp_ceil_div(p->listed, LANES), pieces_task, p));
        if (!list_repairs(p)) return RP_OK;
        p->warm_up = 0;
    }
    *done = 1;
    return RP_OK;
}

/* Smooth an opened ring in pieces, unless wide rows would be faster or are needed. */
static int smooth_in_pieces(rp_run *run, const smoothing_plan *plan, worker *w, int workers,
                            const ring *r, opening *o, const ring_output *out,
                            double *log_partition, int *done) {
    const int64_t D = r->D;
    *done = 0;
    if (!is_narrow(&r->model->edges)) return RP_OK;
    if (!o->memory && r->n >= 3 * SHORTEST_IN_PIECES)
        RP_TRY(estimate_memory(run, &w->rows, &w->collapse, r, longest_piece(plan, r->n) / 2, o));
    const cutting tiled = cut_for_tiles(plan, r->n, o->memory),
                  plain = cut_for_plain_rows(plan, r, o->memory);
    const cutting cut = tiled.cost < plain.cost ? tiled : plain;
    if (cut.cost > (double)r->n * (double)(2 * row_step_cost(D, 1) + 2 * packing_cost(r)))
        return RP_OK;

    pieces p = pieces_of(plan, w, workers, r, out, piece_record_size(plan));
    double *start = w->starts, *end = w->starts + D;
    rp_sum total = {flatten_opening(&w->rows, r, o, !is_mixing(&r->model->edges), start, end), 0};
    if (total.high != total.high) return RP_OK;
    rp_sum_add(&total, log(normalise(start, D)));
    const int64_t windows = count_windows(&p, cut.count);
    for (int64_t left = windows; left > 0; left--) {
        next_window(&p, left, rp_ceil_div(cut.count, windows));
        p.warm_up = RP_MIN(cut.warm_up, p.steps / p.count);
        for (int64_t piece = 0; piece < p.count; piece++)
            fill(piece_field(&p, piece, PIECE_END), D, 1);
        memcpy(piece_field(&p, 0, PIECE_START), start, (size_t)D * sizeof(double));
        if (left == 1)
            memcpy(piece_field(&p, p.count - 1, PIECE_END), end, (size_t)D * sizeof(double));
        RP_TRY(run_pieces(run, &p, cut.width, done));
        if (!*done) return RP_OK;
        for (int64_t piece = 0; piece < p.count; piece++)
            rp_sum_add(&total, *piece_field(&p, piece, PIECE_LOG_WEIGHT));
        memcpy(start, piece_field(&p, p.count - 1, PIECE_LAST_FORWARD), (size_t)D * sizeof(double));
    }
    sum_piece_counts(&p);
    add_closing_pair(w, r, o, out);
    *log_partition = rp_sum_value(total);
    return RP_OK;
}
