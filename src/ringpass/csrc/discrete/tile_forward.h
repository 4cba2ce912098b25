/* The forward pass over a tile. */

#define EACH_STATE(j) RP_UNROLL_BY_FOUR for (int64_t j = 0; j < D * LANES; j += LANES)

/* Messages of so few states stay in registers from node to node. */
#define MOST_HELD 8

/* Run `few` with the state count as a constant if the message can be held, and else `many`. */
#define WITH_HELD(t, few, many) \
    switch ((t)->layout == EDGES_SHARED ? (t)->D : 0) { \
    case 2: ON_HELD(2, few) break; \
    case 3: ON_HELD(3, few) break; \
    case 4: ON_HELD(4, few) break; \
    case 5: ON_HELD(5, few) break; \
    case 6: ON_HELD(6, few) break; \
    case 7: ON_HELD(7, few) break; \
    case 8: ON_HELD(8, few) break; \
    default: many; \
    }
/* Both halves of the lanes fit at once, or else one follows the other from `lane` on. */
#define ON_HELD(states, call) \
    for (int lane = 0; lane < LANES; lane += (states <= 4 ? 2 : 1) * RP_W) { \
        const int D = states, halves = states <= 4 ? 2 : 1; \
        call; \
    }
#define EACH_HELD(j, h) \
    RP_UNROLL for (int j = 0; j < D; j++) \
        RP_UNROLL for (int h = 0; h < halves; h++)

RP_INLINE int64_t held_at(int j, int h) { return j * LANES + h * RP_W; }

/* The shared edge as a product with lanes takes it. */
RP_INLINE const double *shared_edge(const tile *t, const int backward) {
    return t->shared[!backward]->plain;
}

RP_INLINE void cross_held(vd held[][2], const double *potentials, const int D, const int halves) {
    vd sums[MOST_HELD][2];
    const int64_t stride = edge_stride(padded(D));
    EACH_HELD(j, h) sums[j][h] = v_mul(v_set(potentials[j * stride]), held[0][h]);
    RP_UNROLL for (int i = 1; i < D; i++)
        EACH_HELD(j, h)
            sums[j][h] = v_fma(v_set(potentials[j * stride + i]), held[i][h], sums[j][h]);
    EACH_HELD(j, h) held[j][h] = sums[j][h];
}

RP_INLINE void cross_own_edges(double *out, const double *in, const double *potentials,
                               int64_t down, int64_t across, const int64_t D) {
    for (int64_t j = 0; j < D * LANES; j += LANES) {
        vd sums[2] = {v_zero(), v_zero()};
        EACH_STATE(i) {
            const double *potential = potentials + i * down + j * across;
            EACH_HALF(h)
                sums[h / RP_W] = v_fma(v_load(potential + h), v_load(in + i + h), sums[h / RP_W]);
        }
        EACH_HALF(h) v_store(out + j + h, sums[h / RP_W]);
    }
}

/* out = in * the edge that leaves `node`, or that edge * in. */
RP_NOINLINE void cross_lanes(const tile *t, double *out, const double *in, int64_t node,
                             int backward) {
    const int64_t states = t->D;
    if (t->layout == EDGES_SHARED) {
        const product p = {
            out, shared_edge(t, backward), in, LANES, edge_stride(padded(states)), LANES, states,
            NULL};
        product_panel(&p, states, 0, 2);
        return;
    }
    WITH_STATES(states,
                cross_own_edges(out, in, lane_edge(t, node), backward ? 1 : D, backward ? D : 1, D))
}

/* The exponent that brings a message with this largest entry to [1, 2). */
RP_INLINE vd scale_exponent(vd top) { return v_exponent(v_max(top, v_set(0x1p-900))); }

RP_INLINE vd largest_in_lanes(const double *lanes, int64_t D) {
    vd top = v_load(lanes);
    for (int64_t j = 1; j < D; j++) top = v_max(top, v_load(lanes + j * LANES));
    return top;
}

/* Fail the lanes that hold a positive number too small to be checked. */
static void check_range(tile *t, const double *lanes, int64_t count) {
    for (int h = 0; h < LANES; h += RP_W) {
        vd least = v_set(1);
        for (int64_t i = 0; i < count; i++) {
            const vd x = v_load(lanes + i * LANES + h);
            least = v_select(v_lt(v_zero(), x), v_min(least, x), least);
        }
        t->failed |= m_bits(v_lt(least, v_set(SMALLEST_CHECKED))) << h;
    }
}

RP_INLINE int rescales(int64_t node, int64_t mask) { return !(node & mask) || node == 1; }

/* Take a power of two out of a message with this largest entry. */
RP_INLINE void take_exponent(vd top, double *exponents, double *scales) {
    const vd exponent = scale_exponent(top), factor = v_scale(v_set(1), v_sub(v_zero(), exponent));
    v_store(exponents, v_add(v_load(exponents), exponent));
    v_store(scales, factor);
}

/* Some nodes of one chunk, and the places of the first one's entries. */
typedef struct span {
    int64_t first, end;
    const double *evidence;
    double *forward, *scales;
} span;

RP_INLINE span span_of(const tile *t, int64_t first, int64_t end) {
    const int64_t size = t->D * LANES, at = message_slot(t, first);
    return (span){first, end, t->evidence + slot(t, first) * size, t->forward + at * size,
                  t->scales + at * LANES};
}

RP_INLINE span span_from_lane(span s, int lane) {
    return (span){s.first, s.end, s.evidence + lane, s.forward + lane, s.scales + lane};
}

/* Scaling by the message before keeps the maximum off the critical path. */
RP_INLINE void forward_held(const tile *t, span s, const double *previous, double *exponents,
                            const int D, const int halves) {
    const double *potentials = shared_edge(t, 0);
    const int64_t mask = t->rescale_mask;
    vd held[MOST_HELD][2];
    EACH_HELD(j, h) held[j][h] = v_load(previous + held_at(j, h));
    for (int64_t node = s.first; node < s.end; node++) {
        if (rescales(node, mask)) {
            vd tops[2] = {v_zero(), v_zero()};
            EACH_HELD(j, h) tops[h] = v_max(tops[h], held[j][h]);
            RP_UNROLL for (int h = 0; h < halves; h++)
                take_exponent(tops[h], exponents + h * RP_W, s.scales + h * RP_W);
        }
        cross_held(held, potentials, D, halves);
        if (rescales(node, mask))
            EACH_HELD(j, h) held[j][h] = v_mul(held[j][h], v_load(s.scales + h * RP_W));
        EACH_HELD(j, h) held[j][h] = v_mul(held[j][h], v_load(s.evidence + held_at(j, h)));
        EACH_HELD(j, h) v_store(s.forward + held_at(j, h), held[j][h]);
        s.evidence += D * LANES, s.forward += D * LANES, s.scales += LANES;
    }
}

static void forward_stored(const tile *t, span s, const double *previous, double *exponents) {
    const int64_t D = t->D, mask = t->rescale_mask;
    for (int64_t node = s.first; node < s.end; node++) {
        cross_lanes(t, s.forward, previous, node - 1, 0);
        if (rescales(node, mask)) {
            EACH_HALF(h)
                take_exponent(largest_in_lanes(previous + h, D), exponents + h, s.scales + h);
            scale_lanes(s.forward, D, s.scales);
        }
        EACH_STATE(j)
            EACH_HALF(h)
                v_store(s.forward + j + h,
                        v_mul(v_load(s.forward + j + h), v_load(s.evidence + j + h)));
        previous = s.forward;
        s.evidence += D * LANES, s.forward += D * LANES, s.scales += LANES;
    }
}

/* Forward messages of nodes first ... end - 1, all in one chunk, from that of node first - 1. */
static void forward_nodes(const tile *t, int64_t first, int64_t end, const double *previous,
                          double *exponents) {
    const span s = span_of(t, first, end);
    WITH_HELD(
        t, forward_held(t, span_from_lane(s, lane), previous + lane, exponents + lane, D, halves),
        forward_stored(t, s, previous, exponents))
}

/* The shortest chain that is longer than `nodes`. */
RP_INLINE int64_t next_length(const tile *t, int64_t nodes) {
    int64_t next = t->length;
    for (int lane = 0; lane < LANES; lane++)
        if (t->chains[lane].length > nodes) next = RP_MIN(next, t->chains[lane].length);
    return next;
}

/* Pass forward from t->start to t->last, loading on the way unless that is done. Any
 * `checkpoints` get the start, and then the message before each further chunk. */
static int pass_forward(rp_run *run, tile *t, double *checkpoints) {
    const int64_t size = t->D * LANES;
    double exponents[LANES] = {0};
    int64_t stop = t->shortest;
    copy_lanes(t->forward, t->start, t->D);
    for (int64_t node = 0, end; node < t->length; node = end) {
        const int starts_chunk = (node & (t->chunk - 1)) == 0;
        const double *previous = t->forward + message_slot(t, RP_MAX(node - 1, 0)) * size;
        if (starts_chunk && checkpoints) {
            copy_lanes(checkpoints, previous, t->D);
            checkpoints += size;
        }
        const int fresh = starts_chunk && !is_preloaded(t);
        end = RP_MIN(stop, (node | (t->chunk - 1)) + 1);
        if (fresh) load_evidence(t, node);
        /* The step into a chunk still needs the previous chunk's edge, which loading may overwrite.
         */
        if (fresh && t->layout == EDGES_PER_NODE) end = node + 1;
        if (end > 1) forward_nodes(t, RP_MAX(node, 1), end, previous, exponents);
        if (fresh) load_edges(t, node);
        if (t->checked)
            check_range(t, t->forward + message_slot(t, node) * size, (end - node) * t->D);
        if (end == stop) {
            const double *message = t->forward + message_slot(t, end - 1) * size;
            EACH_HALF(h) {
                const vm ends = v_eq(v_load(t->lengths + h), v_set((double)stop));
                for (int64_t j = h; j < size; j += LANES)
                    v_store(t->last + j, v_select(ends, v_load(message + j), v_load(t->last + j)));
                v_store(t->exponents + h,
                        v_select(ends, v_load(exponents + h), v_load(t->exponents + h)));
            }
            if (stop < t->length) stop = next_length(t, stop);
        }
        RP_TRY(rp_tick(run, (end - node) * tile_step_cost(t->D)));
    }
    return RP_OK;
}

/* Find a chunk's forward messages again, with the one before them. */
static void replay_chunk(tile *t, const double *checkpoints, int64_t first, int64_t end) {
    const int64_t size = t->D * LANES;
    double *previous = first ? t->forward - size : t->forward, unused[LANES] = {0};
    copy_lanes(previous, checkpoints + (first >> rp_lowest_bit((unsigned)t->chunk)) * size, t->D);
    if (end > 1) forward_nodes(t, RP_MAX(first, 1), end, previous, unused);
}

/* weights[lane] = t->last dotted with `end`. */
static void weigh_ends(const tile *t, const double *end, double *weights) {
    for (int h = 0; h < LANES; h += RP_W) {
        vd sum = v_zero();
        for (int64_t j = h; j < t->D * LANES; j += LANES)
            sum = v_fma(v_load(t->last + j), v_load(end + j), sum);
        v_store(weights + h, sum);
    }
}

/* The logarithm of the scale that a lane's evidence (after its first node) and edges were given. */
RP_INLINE double lane_nats(const tile *t, int lane) {
    return rp_sum_value(t->nats[lane]) + (double)(t->chains[lane].length - 1) * t->edge_log_scale;
}
