/* A piece of a ring under one penalty, as it passes between the lanes and the solver of the joints.
 *
 * With t the piece's first state, its states are t[0] (1, 0, ...) plus departures. Every mean is
 * affine in t, and is held as p + 1 columns: one for each component of t, and last the constant. */
#ifndef RP_CURVES_PIECE_H
#define RP_CURVES_PIECE_H

#include "whittaker.h"

#define RP_COLUMNS (RP_HIGHEST_ORDER + 1)
#define RP_MOST_SOURCES (3 * RP_HIGHEST_ORDER)
#define RP_NODE_VECTORS 16 /* scratch for each node, at the highest order */

/* The filter after a piece's last node. Both triangles have a unit diagonal. */
#define RP_FILTER_FIELDS(real) \
    real means[RP_COLUMNS][RP_HIGHEST_ORDER];       /* of the next state's departure */ \
    real lower[RP_HIGHEST_ORDER][RP_HIGHEST_ORDER]; /* its covariance is L diag(variances) L' */ \
    real variances[RP_HIGHEST_ORDER]; \
    real upper[RP_HIGHEST_ORDER] \
              [RP_COLUMNS]; /* the data cost sum weights (U (t, 1))^2 + minimum */ \
    real weights[RP_HIGHEST_ORDER]; \
    real minimum, log_determinant

typedef struct rp_filtered {
    RP_FILTER_FIELDS(double);
} rp_filtered;

/* The first state, and L^-1 times the departure of the next piece's from its filtered mean. */
typedef struct rp_ends {
    double first[RP_HIGHEST_ORDER], last[RP_HIGHEST_ORDER];
} rp_ends;

typedef struct rp_curve_piece {
    const double *y, *weights;
    double *values, *variances;
    rp_survey survey; /* of the whole series, once the pieces' own are merged */
    double stiffness; /* penalty / heaviest */
    rp_filtered filtered;
    /* The triangular factor's rows for the first state: see joints.c. */
    double rows[RP_HIGHEST_ORDER][3 * RP_HIGHEST_ORDER + 1];
    /* The solution, then its error as a sum of independent sources of unit variance. */
    rp_ends ends[1 + RP_MOST_SOURCES];
} rp_curve_piece;

/* Pieces of one length, one in each lane. */
typedef struct rp_curve_group {
    rp_curve_piece *pieces[8];
    int used, order, sources;
    int with_determinant;
    int64_t length;
    int64_t tied;  /* set by the filter: later nodes do not depend on the first state */
    void *scratch; /* length x RP_NODE_VECTORS vectors */
} rp_curve_group;

typedef struct rp_curves_table {
    int width;
    int (*survey)(const double *y, const double *weights, int64_t length, rp_survey *found);
    void (*filter)(rp_curve_group *group);
    void (*trace)(const rp_curve_group *group); /* needs the scratch as `filter` left it */
} rp_curves_table;

RP_DECLARE_TABLES(rp_curves_table, rp_curves);

/* The sources that `rp_solve_joints` needs to describe the errors of a ring. */
RP_INLINE int rp_joint_sources(int order, int64_t pieces) { return pieces > 1 ? 3 * order : order; }

/* Close a ring of filtered pieces. Fills `ends` with the solution and `sources` more: none, or
 * rp_joint_sources. The log-determinant may be null. */
void rp_solve_joints(rp_curve_piece *pieces, int64_t count, int order, int sources, double *minimum,
                     double *log_determinant);

#endif
