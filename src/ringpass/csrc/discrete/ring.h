/* One ring of a batch, the range of its potentials, and where its results go. */
#ifndef RP_DISCRETE_RING_H
#define RP_DISCRETE_RING_H

#include "../../include/ringpass/discrete.h"
#include "../common/run.h"
#include "../common/tolerances.h"

/* What a ring went through, as bits. Only tests ask. */
enum {
    PATH_FORGETS = 1 << 0,
    PATH_MOVED_STRETCH = 1 << 1,
    PATH_TILE_PIECES = 1 << 2,
    PATH_PLAIN_PIECES = 1 << 3,
    PATH_WIDE_PIECE = 1 << 4,
    PATH_REPAIRED = 1 << 5,
    PATH_SEAM_BUDGET = 1 << 6,
    PATH_TRANSFER = 1 << 7,
    PATH_GROUP = 1 << 8,
    PATH_PLAIN_TERMS = 1 << 9,
    PATH_LOW_RANK = 1 << 10,
    PATH_WIDE = 1 << 11,
    PATH_ABREAST = 1 << 12,
    PATH_KEPT_MATRICES = 1 << 13,
    PATH_DRAWN_BY_TABLE = 1 << 14
};

typedef struct ring {
    const rp_discrete_model *model;
    int64_t n, D;
    int64_t first_node;     /* in the batch */
    const double *evidence; /* null if there is none */
    const double *edges;    /* edge k < n - 1 is at edges + k * edge_stride */
    int64_t edge_stride;
    const double *closing;
    int prunes;      /* whether states of negligible mass may be left out */
    uint32_t *paths; /* may be null */
} ring;

RP_INLINE void note_path(const ring *r, uint32_t path) {
    if (r->paths) *r->paths |= path;
}

RP_INLINE const rp_potentials *closing_potentials(const rp_discrete_model *model) {
    return model->closing.count ? &model->closing : &model->edges;
}

RP_INLINE ring make_ring(const rp_discrete_model *model, int64_t n, int64_t first_edge,
                         int64_t closing) {
    const int64_t D = model->states;
    ring r = {model, n, D,   0, NULL, model->edges.values, model->per_edge ? D * D : 0,
              NULL,  1, NULL};
    if (first_edge) r.edges += first_edge * D * D;
    r.closing = model->closing.count ? model->closing.values + closing * D * D
                                     : r.edges + (n - 1) * r.edge_stride;
    return r;
}

RP_INLINE int64_t batch_offset(const rp_discrete_batch *batch, int64_t index) {
    return batch->offsets ? batch->offsets[index] : index * batch->nodes;
}

RP_INLINE int64_t batch_length(const rp_discrete_batch *batch, int64_t index) {
    return batch->offsets ? batch->offsets[index + 1] - batch->offsets[index] : batch->nodes;
}

RP_INLINE int64_t batch_longest(const rp_discrete_batch *batch) {
    if (!batch->offsets) return batch->rings ? batch->nodes : 1;
    int64_t longest = 1;
    for (int64_t i = 0; i < batch->rings; i++) longest = RP_MAX(longest, batch_length(batch, i));
    return longest;
}

static inline ring ring_at(const rp_discrete_model *model, const rp_discrete_batch *batch,
                           int64_t index) {
    ring r = make_ring(model, batch_length(batch, index),
                       batch->first_edge ? batch->first_edge[index] : 0,
                       batch->closing ? batch->closing[index] : 0);
    r.first_node = batch_offset(batch, index);
    if (batch->log_evidence) r.evidence = batch->log_evidence + r.first_node * r.D;
    return r;
}

RP_INLINE const double *evidence_at(const ring *r, int64_t node) {
    return r->evidence ? r->evidence + node * r->D : NULL;
}

/* Nodes first ... end - 1, for a walk that does not cross their closing edge. */
RP_INLINE ring part_of(const ring *r, int64_t first, int64_t end) {
    ring part = *r;
    part.n = end - first;
    part.evidence = evidence_at(r, first);
    part.edges += first * r->edge_stride;
    return part;
}

RP_INLINE ring without_evidence(const ring *r) {
    ring prior = *r;
    prior.evidence = NULL;
    return prior;
}

/* A bound on the logarithm of the ratio between two positive potentials of one matrix. */
RP_INLINE double log_spread(const rp_potentials *p) {
    return p->log_largest > -INFINITY ? p->log_largest - p->log_smallest : 0;
}

/* Narrow potentials fit plain doubles under one scale a matrix, with room for their products. */
RP_INLINE int is_narrow(const rp_potentials *p) {
    return log_spread(p) <= RP_NARROW_NATS &&
           (p->logarithms || p->log_smallest > RP_LEAST_NORMAL_LOG);
}

/* Across a mixing edge every state gets a fair share of the message, so what underflowed before
 * it can never matter after it. */
RP_INLINE int is_mixing(const rp_potentials *p) { return is_narrow(p) && !p->has_zeros; }

RP_INLINE int all_mixing(const rp_discrete_model *model) {
    return is_mixing(&model->edges) && is_mixing(closing_potentials(model));
}

/* Where one ring's results go; each may be null. */
typedef struct ring_output {
    double *marginals;      /* [n][D] */
    double *pair_marginals; /* [n][D][D] */
    double *pair_counts;    /* [D][D] */
    double *log_marginals;  /* [n][D]; only wide rows write these */
    int forward_only;       /* `marginals` gets the forward messages, each summing to one */
    int transitions_only;   /* the counts leave the closing edge out */
} ring_output;

RP_INLINE int wants_backward(const ring_output *out) {
    return out->marginals && !out->forward_only;
}

RP_INLINE int wants_pairs(const ring_output *out) {
    return out->pair_marginals || out->pair_counts;
}

/* Where the posterior of edge k goes, if each is wanted. */
RP_INLINE double *pair_of(const ring_output *out, int64_t D, int64_t k) {
    return out->pair_marginals ? out->pair_marginals + k * D * D : NULL;
}

/* The same, or else the counts that it is added to; null if it is not wanted. */
RP_INLINE double *pair_or_counts(const ring_output *out, const ring *r, int64_t k) {
    if (out->transitions_only && k == r->n - 1) return NULL;
    return out->pair_marginals ? pair_of(out, r->D, k) : out->pair_counts;
}

/* The results from some node on. */
RP_INLINE ring_output output_from(const ring_output *out, int64_t D, int64_t node) {
    ring_output rest = *out;
    if (out->marginals) rest.marginals += node * D;
    rest.pair_marginals = pair_of(out, D, node);
    return rest;
}

#endif
