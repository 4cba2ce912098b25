/* One long ring as many pieces, which fill the lanes and the threads. Neighbours share a node. */

#define SHORTEST_IN_PIECES 48

typedef struct pieces {
    const smoothing_plan *plan;
    worker *workers;
    int threads;
    const ring *ring;
    ring_output out;
    int64_t first_node, steps, count; /* `count` pieces share `steps` edges from that node */
    int64_t warm_up;                  /* edges; zero when the end messages are given */
    double *memory;
    int64_t record_size;
    int64_t *list, listed; /* the pieces to run now */
} pieces;

/* A piece's record: four messages of D numbers, its log weight (NaN if it failed), pair counts. */
enum { PIECE_START, PIECE_END, PIECE_LAST_FORWARD, PIECE_FIRST_BACKWARD, PIECE_LOG_WEIGHT };

RP_INLINE int64_t piece_record_size(const smoothing_plan *plan) {
    return 4 * plan->D + 1 + (plan->call->out.pair_counts ? plan->D * plan->D : 0);
}
RP_INLINE double *piece_field(const pieces *p, int64_t piece, int field) {
    return p->memory + piece * p->record_size + field * p->ring->D;
}
RP_INLINE double *piece_counts(const pieces *p, int64_t piece) {
    return piece_field(p, piece, PIECE_LOG_WEIGHT) + 1;
}
RP_INLINE int64_t piece_begin(const pieces *p, int64_t piece) {
    return p->first_node + piece * (p->steps / p->count) + RP_MIN(piece, p->steps % p->count);
}

RP_INLINE ring_output piece_output(const pieces *p, int64_t piece) {
    ring_output out = output_from(&p->out, p->ring->D, piece_begin(p, piece));
    if (out.pair_counts) out.pair_counts = piece_counts(p, piece);
    return out;
}

RP_INLINE pieces pieces_of(const smoothing_plan *plan, worker *w, int threads, const ring *r,
                           const ring_output *out, int64_t record_size) {
    return (pieces){plan, w, threads,         r,           *out,          0, 0,
                    0,    0, w->piece_memory, record_size, w->piece_list, 0};
}

/* The edges that a piece should have at least, for its seams and its counts to be cheap. */
RP_INLINE int64_t shortest_piece(int64_t D) { return RP_MAX(512, 2 * D); }

/* The most edges that a piece of a ring of n nodes may have. It grows with n. */
static int64_t longest_piece(const smoothing_plan *plan, int64_t n) {
    const int64_t bytes = tile_node_bytes(plan, KEEPS_MESSAGES);
    const int64_t useful = RP_MAX(n / (2 * LANES) + 1, RP_MIN(n / 2, (4 << 20) / bytes));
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

/* Windows of pieces are taken one after another. */
RP_INLINE int64_t count_windows(const pieces *p, int64_t count) {
    return p->out.marginals ? 1 : rp_ceil_div(count, WINDOW_PIECES);
}

/* Move on to the next of `left` windows, each of `count` pieces, and list them all. */
static void next_window(pieces *p, int64_t left, int64_t count) {
    p->first_node += p->steps;
    p->steps = (p->ring->n - 1 - p->first_node) / left;
    p->count = count;
    for (p->listed = 0; p->listed < count; p->listed++) p->list[p->listed] = p->listed;
}

static double normalise(double *message, int64_t D) {
    double sum = 0;
    for (int64_t j = 0; j < D; j++) sum += message[j];
    for (int64_t j = 0; j < D; j++) message[j] /= sum;
    return sum;
}

static void sum_piece_counts(const pieces *p) {
    const int64_t size = p->ring->D * p->ring->D;
    fill(p->out.pair_counts, size, 0);
    for (int64_t piece = 0; p->out.pair_counts && piece < p->count; piece++)
        for (int64_t i = 0; i < size; i++) p->out.pair_counts[i] += piece_counts(p, piece)[i];
}
