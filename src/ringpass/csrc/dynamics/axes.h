/* Models whose components fall into groups of one size that have nothing to do with each other, as
 * the axes of a track do. Each axis is solved as a ring of its own, which divides the work by about
 * the square of their number. */
#ifndef RP_DYNAMICS_AXES_H
#define RP_DYNAMICS_AXES_H

#include "job.h"

/* Where one axis lies in an entry of a field: its element (i, j) is `axis` * the axis's number +
 * i * down + j * across doubles in. The whole entry has `size` doubles, in rows of `width`. */
typedef struct rp_shape {
    int64_t rows, columns, axis, down, across, width, size;
} rp_shape;

enum { RP_STATE_VECTOR, RP_STATE_BLOCK, RP_OBSERVATION, RP_MATRIX, RP_NOISE, RP_SHAPES };

/* One axis of `job` as a job, and the shapes of the entries. */
rp_dynamics_job rp_one_axis(const rp_dynamics_job *job, rp_shape shapes[RP_SHAPES]);

RP_INLINE int rp_may_split(const rp_dynamics_job *job, int64_t axes) {
    return job->d % axes == 0 && (!job->y.data || job->m % axes == 0);
}

/* Set `job->axes` to the most that its fields allow. */
int rp_find_axes(rp_dynamics_job *job, const rp_options *options);

/* Fold the outcomes of `count` axes into that of their ring. */
void rp_join_outcomes(const rp_outcome *axes, int64_t count, rp_outcome *ring);

#endif
