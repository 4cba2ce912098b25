#include "axes.h"

/* Component i of axis a is number a * axis + i * step of `size`. */
typedef struct numbering {
    int64_t each, axis, step, size;
} numbering;

static numbering numbering_of(int64_t size, int64_t axes, int interleaved) {
    const int64_t each = size / axes;
    return interleaved ? (numbering){each, 1, axes, size} : (numbering){each, each, 1, size};
}

static rp_shape shape_of(numbering rows, numbering columns) {
    const int64_t width = columns.size;
    return (rp_shape){rows.each,         columns.each, rows.axis * width + columns.axis,
                      rows.step * width, columns.step, width,
                      rows.size * width};
}

rp_dynamics_job rp_one_axis(const rp_dynamics_job *job, rp_shape shapes[RP_SHAPES]) {
    rp_dynamics_job axis = *job;
    const int64_t count = axis.axes.count = RP_MAX(job->axes.count, 1);
    const numbering none = {1, 0, 0, 1};
    const numbering state = numbering_of(job->d, count, job->axes.states_interleaved);
    const numbering seen =
        job->y.data ? numbering_of(job->m, count, job->axes.observations_interleaved) : none;
    shapes[RP_STATE_VECTOR] = shape_of(none, state),
    shapes[RP_STATE_BLOCK] = shape_of(state, state);
    shapes[RP_OBSERVATION] = shape_of(none, seen), shapes[RP_MATRIX] = shape_of(seen, state);
    shapes[RP_NOISE] = shape_of(job->independent ? none : seen, seen);
    axis.d = state.each, axis.m = seen.each;
    return axis;
}

/* Whether `count` matrices, one after the other, have only zeros between different axes. */
static int is_split(const double *matrices, int64_t count, const rp_shape *s, int64_t axes) {
    const int64_t next_axis = s->across == 1 ? s->columns : 1;
    uint64_t found = 0;
    for (int64_t own = 0; own < axes; own++)
        for (int64_t other = 0; other < axes; other++)
            for (int64_t i = 0; other != own && i < s->rows; i++)
                for (int64_t j = 0; j < s->columns; j++) {
                    const double *entry = matrices + own * s->axis + (other - own) * next_axis +
                                          i * s->down + j * s->across;
                    for (int64_t k = 0; k < count; k++) {
                        uint64_t bits;
                        memcpy(&bits, entry + k * s->size, sizeof bits);
                        found |= bits;
                    }
                    if (found << 1) return 0;
                }
    return 1;
}

/* Set `*split` to whether the axes that `job` claims are independent. */
static int test_axes(rp_run *run, const rp_dynamics_job *job, int *split) {
    enum { AT_ONCE = 64 };
    rp_shape shapes[RP_SHAPES];
    const rp_field none = {NULL, 0, 0};
    const struct {
        rp_field field;
        int shape;
        int64_t count;
    } fields[] = {{job->prior.root, RP_STATE_BLOCK, job->rings},
                  {job->start.transition, RP_STATE_BLOCK, job->rings},
                  {job->start.root, RP_STATE_BLOCK, job->rings},
                  {job->matrix, RP_MATRIX, job->nodes},
                  {job->independent ? none : job->noise, RP_NOISE, job->nodes},
                  {job->edges.transition, RP_STATE_BLOCK, job->nodes},
                  {job->edges.root, RP_STATE_BLOCK, job->nodes},
                  {job->edges.loading, RP_STATE_BLOCK, job->nodes}};
    rp_one_axis(job, shapes);
    *split = 1;
    for (size_t i = 0; i < sizeof fields / sizeof *fields; i++) {
        const rp_field f = fields[i].field;
        const rp_shape *shape = shapes + fields[i].shape;
        const int64_t count =
            (f.member_step ? job->members : 1) * (f.node_step ? fields[i].count : 1);
        for (int64_t k = 0; f.data && *split && k < count; k += AT_ONCE) {
            *split = is_split(f.data + k * shape->size, RP_MIN(count - k, AT_ONCE), shape,
                              job->axes.count);
            RP_TRY(rp_tick(run, AT_ONCE * shape->size));
        }
    }
    return RP_OK;
}

static int search(rp_run *run, rp_dynamics_job *job) {
    for (int64_t count = job->floors ? 1 : job->d; count > 1; count--) {
        if (!rp_may_split(job, count)) continue;
        for (int order = 0; order < 4; order++) {
            int split;
            job->axes = (rp_axes){count, order < 2, order == 0 || order == 3};
            if (!job->matrix.data && order & 1) continue;
            RP_TRY(test_axes(run, job, &split));
            if (split) return RP_OK;
        }
    }
    job->axes = (rp_axes){1, 0, 0};
    return RP_OK;
}

int rp_find_axes(rp_dynamics_job *job, const rp_options *options) {
    rp_run run;
    RP_TRY(rp_enter(&run, options));
    return rp_leave(&run, search(&run, job));
}

static double larger(double a, double b) { return a > b || a != a ? a : b; }

void rp_join_outcomes(const rp_outcome *axes, int64_t count, rp_outcome *ring) {
    *ring = *axes;
    for (const rp_outcome *axis = axes + 1; axis < axes + count; axis++) {
        ring->squares += axis->squares, ring->volume += axis->volume;
        ring->repeats += axis->repeats, ring->contradictions += axis->contradictions;
        ring->doubts += axis->doubts, ring->free += axis->free;
        ring->mean_error = larger(ring->mean_error, axis->mean_error);
        ring->root_error = larger(ring->root_error, axis->root_error);
        ring->step_error = larger(ring->step_error, axis->step_error);
        ring->axes += axis->axes;
    }
}
