/* Thresholds and rough cycle counts, all measured. They decide speed and memory, and never the
 * answer; plan.h makes the choices. */
#ifndef RP_DISCRETE_TUNING_H
#define RP_DISCRETE_TUNING_H

#include "../simd/vector.h"

#define LANES (2 * RP_W) /* chains in a tile */

RP_INLINE int64_t padded(int64_t D) { return (D + RP_W - 1) / RP_W * RP_W; }

/* Memory, for each thread. */
#define GROUP_BYTES (12 << 20)   /* a tile of whole rings */
#define PIECE_BYTES (8 << 20)    /* a tile of pieces, unless the states are many */
#define HISTORY_BYTES (4 << 20)  /* wide rows between checkpoints */
#define PLAIN_DOUBLES (1 << 20)  /* the nodes of a chain on plain rows */
#define SAMPLE_DOUBLES (1 << 21) /* forward messages that a sampler has in hand */
#define CACHED_DOUBLES (1 << 15) /* so many stay in the second cache, beside input and output */
#define MATRIX_DOUBLES (1 << 19) /* a chain's own matrices, kept for its second walker */
#define SPARE_BYTES (56 << 20)   /* for all threads together, beyond twice the output */
#define WINDOW_PIECES 1024       /* pieces in hand at once when there is no backward pass */

/* Threads. */
#define CYCLES_A_THREAD 500000.0   /* starting one costs about a fifth of this */
#define CYCLES_A_SHARED_STEP 1500  /* cheaper walks for the end messages stay on one thread */
#define DRAWS_A_THREAD 16          /* each thread filters again for its share of a ring's draws */
#define SHORTEST_SHARED_RING 16384 /* in a batch, shorter rings get one thread each */

/* Rows. */
#define MOST_ROWS 32 /* wide rows that walk together */
#define MOST_PLAIN_TERMS 128
#define FEWEST_BANDED_PANELS 4 /* of LANES columns, for skipping blocks of zeros */
#define FREE_ROWS 4            /* so many wide rows cost no more than one */
#define WIDE_OVER_PLAIN 2      /* the cost of a term */
#define LOADED_NODES 16        /* whose likelihoods a plain walk without a history has in hand */
#define FETCHED_AHEAD 256      /* doubles, at least, that a walk asks for before it needs them */
#define DRAWN_NODES 256        /* that one draw passes before the next has its turn */
#define PAIRS_AT_ONCE 64       /* outer products that go into the counts as one matrix product */
#define FEWEST_REDUCED 12      /* rows; fewer walk faster than basis.h reduces them */
#define CLOSE_NATS 32.0 /* within so many, any potential can stand for the scale of its matrix */
/* Up to so many states, a single plain row goes through kernels of a constant length. With more, it
 * pays to list the live ones, as it does sooner for several rows. */
#define MOST_FIXED (RP_W == 1 ? 0 : RP_MIN(40, 8 * RP_W))
#define MOST_UNLISTED_IN_ROWS 16

/* The most states for tiles. Lanes with edges of their own, or with pairs, hold a matrix each, and
 * must stay in cache. */
#define MOST_TILED_WITH_PAIRS 300
#define MOST_TILED_EDGE_A_LANE 32
#define MOST_TILED_EDGE_A_NODE 12
#define MOST_GROUPED_STATES 300
#define MOST_CONDITIONED_STATES 32 /* beyond it, blocks of rows are faster */
#define MOST_TRANSFER_STATES 16
#define FEW_STATES 8 /* for so many, all terms on tiles beat one on wide rows */
/* Over mixing edges, plain rows beat a ring's share of a tile beyond these. */
#define MOST_GROUPED_PARTITION 32
#define MOST_GROUPED_MARGINALS 13
#define MOST_GROUPED_PAIRS 20
#define CYCLES_FOR_CHAIN_ENDS \
    1500 /* a chain that is conditioned in less is not worth its end messages */

/* Chains abreast. */
#define ABREAST RP_MIN(LANES, 8)
#define ABREAST_NODES 8              /* whose likelihoods are loaded at once; a power of two */
#define ABREAST_PAIRS 128            /* outer products in one matrix product */
#define FEWEST_ABREAST_WITH_PAIRS 16 /* states */
#define FEWEST_ABREAST (RP_W == 8 ? 24 : 64)

/* Pair counts in a tile. */
#define COUNT_BLOCK \
    (RP_REGISTERS >= 32 ? 4 : 3) /* states on a side of a block of sums in registers */
#define PANEL_WIDTH 4
#define FEWEST_PANEL_STATES 20
#define COUNTED_STEPS 32

/* Pieces. */
#define SHORTEST_IN_PIECES 48
#define SHORTEST_TILED_CHAIN 144
#define TILE_PIECE_WARM_UPS 6 /* a piece is as long as so many, if it can be */
#define PLAIN_PIECE_WARM_UPS 16
#define MEMORY_PROBES 7 /* states whose messages estimate the memory */
#define CHECKED_ROW_HANDICAP 2.5
#define FILLS_LANES_ALONE 4096  /* nodes */
#define HOPELESS_GUESS 1e-3     /* a piece that starts further off is unlikely to end right */
#define SEAMS_BETWEEN_PROOFS 16 /* after a failed attempt to show that the ring forgets */

/* An attempt that fails should waste at most this share of what the other way costs. */
#define ATTEMPT_SHARE 0.2
#define GROUP_ATTEMPT_SHARE 0.67 /* a group gives up after its first rings */
#define SHORTEST_ATTEMPT 8       /* edges, in a group */
#define SHORTEST_FORGETTING 16   /* nodes, with few states */

/* Looking for where the evidence is strong. */
#define NODES_A_PLACE 32
#define LONGEST_PLACE 200
#define MOST_PLACES 16
#define DECISIVE_NATS 3.0 /* more evidence against a state makes it forgotten no sooner */
#define STRONG_NATS 0.7   /* against the average state; such a place needs no comparison */
#define WEAK_PLACE 0.25   /* of the strongest */

/* Low rank. */
#define FEWEST_LOW_RANK_STATES 24
#define MOST_RANK 60
#define FIRST_SKETCH_ROWS (RP_REGISTERS >= 32 ? 8 : 6) /* one block of a product */
#define LOW_RANK_ROWS 24 /* that pass each node in all, at a small rank */
#define SURELY_FORGOTTEN \
    512 /* if so many steps cost less than low rank, the memory is not probed */

/* The fewest rings for which a tile beats wide rows. */
RP_INLINE int64_t smallest_group(int64_t D) { return RP_MAX(2, LANES / (D <= FEW_STATES ? 4 : 2)); }

/* The edges that a piece should have at least, for its seams and its counts to be cheap. */
RP_INLINE int64_t shortest_piece(int64_t D) { return RP_MAX(512, 2 * D); }

/* The most edges whose own matrices a chain on plain rows keeps. */
RP_INLINE int64_t kept_matrices(int64_t D) { return RP_MAX(1, MATRIX_DOUBLES / padded(D * D)); }

/* Edges over which a guess warms up. The memory is that of the slowest state; with many, a guess
 * does well enough in less. */
RP_INLINE int64_t plain_warm_up(int64_t memory) { return memory + memory / 2 + 40; }
RP_INLINE int64_t tile_warm_up(int64_t D, int64_t memory) {
    return D > 32 ? memory + 16 : memory + memory / 4 + 36;
}

/* The side of the blocks in which a tile counts the pairs of few states; they waste the least. */
RP_INLINE int64_t count_block_side(int64_t D) {
    return D <= 2 ? 2 : (D + 2) / 3 * 3 < (D + 3) / 4 * 4 ? 3 : COUNT_BLOCK;
}

/* Nodes that a tile loads or stores at once, and that stay in the first cache. */
RP_INLINE int64_t tile_chunk(int64_t D) { return D <= 4 ? 16 : 8; }

/* Cycles for a node of a chain on its best path. */
RP_INLINE double chain_node_cost(int64_t D) { return (double)(D * D + 40 * D) / RP_W; }

/* For `count` wide rows to pass one node. */
static inline int64_t row_step_cost(int64_t D, int64_t count) {
    const int64_t vectors = padded(D) / RP_W;
    if (count == 1) return 250 + vectors * (25 + (D <= 64 ? D : 2 * D));
    return 250 + 15 * vectors + count * (24 + vectors * (12 + D / 2));
}

/* The same for plain rows, if `live` states are sent on. */
static inline int64_t plain_step_cost(int64_t D, int64_t count, int64_t live) {
    const int64_t vectors = padded(D) / RP_W;
    if (count == 1) return 16 + vectors * (2 + live * (live * vectors <= 256 ? 5 : 12) / 8);
    return 70 + count * vectors * (2 + live * 5 / 8);
}

/* For rows to fetch and pack a node's own edge for each direction. */
RP_INLINE int64_t packing_cost(int64_t D) { return 300 + 30 * D * padded(D) / RP_W; }

/* For a node of a chain on plain rows. In a single pass nothing hides the walker's latency. */
static inline double plain_node_cost(int64_t D, int64_t live, int passes, int own_edge) {
    const int64_t vectors = padded(D) / RP_W, step = plain_step_cost(D, 1, live);
    const int64_t cycles =
        14 * vectors + (passes == 1 ? step + (RP_W == 8 ? 50 : 16) : 2 * step) +
        (passes > 2 ? (own_edge ? 2 * D * vectors : 2 * D + D * vectors / 2) : 0) +
        (own_edge ? 110 + 12 * padded(D * D) / RP_W : 0);
    return (double)cycles * (D <= MOST_FIXED && !own_edge && passes < 3 ? 0.6 : 1);
}

/* For all lanes of a tile to pass a node in one direction, to be loaded and stored, and to fetch
 * edges of their own. */
RP_INLINE int64_t tile_step_cost(int64_t D) { return D * D + 6 * D + 15; }
RP_INLINE int64_t tile_load_cost(int64_t D) { return (20 + 3 * RP_W) * D; }
RP_INLINE int64_t gathering_cost(int64_t D) { return 40 * D * D + RP_W * D * D * D / 2; }

#endif
