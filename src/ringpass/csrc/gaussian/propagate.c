#include "propagate.h"

#include "../simd/scalar.h"
#include "any_size.h"
#include "level.h"

/* A message is a matrix P, of which the lower half counts, and then a vector v. It stands for
 * exp(x' P x / 2 + v' x). */
typedef struct ring_state {
    int64_t d, n;
    const double *coupling;
    int64_t coupling_stride;
    double *vectors, *matrices;
    double *arriving[2]; /* at each node, from the node before and from the node after */
    double *units;       /* 1 / sqrt of each diagonal entry, which frees residuals of units */
    double *fresh, *wrapped, *factor, *swept, *scaled, *turned, *vector, *pivots;
    double matrix_change, vector_change, vector_size;
} ring_state;

enum { FORWARD, BACKWARD };

static int64_t take_state(ring_state *s, const rp_gaussian_propagation *task, void *memory) {
    rp_arena arena = rp_arena_on(memory);
    int64_t d = s->d = task->d, message = d * d + d;
    for (int side = FORWARD; side <= BACKWARD; side++)
        s->arriving[side] = rp_take_doubles(&arena, rp_size_mul(task->longest, message));
    s->units = rp_take_doubles(&arena, rp_size_mul(task->longest, d));
    double **small[] = {&s->fresh,  &s->wrapped, &s->factor, &s->swept,
                        &s->scaled, &s->turned,  &s->vector, &s->pivots};
    for (int i = 0; i < 8; i++) *small[i] = rp_take_doubles(&arena, message);
    return rp_arena_bytes(&arena);
}

/* Factor a node's information with the messages from sides first to last, and find the mean. */
static int combine(ring_state *s, int64_t node, int first, int last) {
    int64_t d = s->d;
    for (int64_t i = 0; i < d; i++) {
        s->vector[i] = s->vectors[node * d + i];
        for (int64_t j = 0; j <= i; j++)
            s->factor[rp_packed(i) + j] = s->matrices[(node * d + i) * d + j];
        for (int side = first; side <= last; side++) {
            const double *message = s->arriving[side] + node * (d * d + d);
            s->vector[i] += message[d * d + i];
            for (int64_t j = 0; j <= i; j++) s->factor[rp_packed(i) + j] -= message[i * d + j];
        }
    }
    factor_0(s->factor, s->pivots, s->pivots + d, d);
    for (int64_t i = 0; i < d; i++)
        if (!(s->pivots[i] > 0)) return RP_NOT_POSITIVE_DEFINITE;
    solve_0(s->vector, s->factor, d);
    return RP_OK;
}

RP_INLINE int64_t neighbour(const ring_state *s, int64_t node, int side) {
    return side == FORWARD ? (node + 1 < s->n ? node + 1 : 0) : (node ? node : s->n) - 1;
}

static int compose(ring_state *s, int64_t node, int side, double *message) {
    int64_t d = s->d, edge = side == FORWARD ? node : neighbour(s, node, side);
    const double *coupling = s->coupling + edge * s->coupling_stride;
    if (side == BACKWARD) {
        transpose_0(s->turned, coupling, d);
        coupling = s->turned;
    }
    RP_TRY(combine(s, node, side, side));
    halve_0(s->swept, s->scaled, s->factor, coupling, d);
    multiply_0(message, transposed(s->swept, d), plain(s->scaled, d), d, LOWER_HALF);
    apply_0(message + d * d, transposed(coupling, d), s->vector, d);
    return RP_OK;
}

static void deliver(ring_state *s, int64_t node, int side, const double *message) {
    int64_t d = s->d;
    double *old = s->arriving[side] + node * (d * d + d);
    const double *unit = s->units + node * d, *vector = message + d * d;
    for (int64_t i = 0; i < d; i++) {
        for (int64_t j = 0; j <= i; j++) {
            double change = fabs(message[i * d + j] - old[i * d + j]) * unit[i] * unit[j];
            s->matrix_change = RP_MAX(s->matrix_change, change);
            old[i * d + j] = message[i * d + j];
        }
        s->vector_change = RP_MAX(s->vector_change, fabs(vector[i] - old[d * d + i]) * unit[i]);
        s->vector_size = RP_MAX(s->vector_size, fabs(vector[i]) * unit[i]);
        old[d * d + i] = vector[i];
    }
}

/* A sweep goes with the messages, so that each uses the newest. A parallel step goes against
 * them, so that each uses the old one, and holds back the first until the end. */
static int pass_round(rp_run *run, ring_state *s, int side, int parallel) {
    int64_t first = (side == FORWARD) == !parallel ? 0 : s->n - 1, node = first;
    for (int64_t done = 0; done < s->n; done++) {
        int held = parallel && !done;
        RP_TRY(compose(s, node, side, held ? s->wrapped : s->fresh));
        if (!held) deliver(s, neighbour(s, node, side), side, s->fresh);
        node = neighbour(s, node, parallel ? !side : side);
        RP_TRY(rp_tick(run, 2 * s->d * s->d * s->d + 64));
    }
    if (parallel) deliver(s, neighbour(s, first, side), side, s->wrapped);
    return RP_OK;
}

static int iterate(rp_run *run, ring_state *s, const rp_gaussian_propagation *task, int64_t ring) {
    int64_t d = s->d;
    for (int64_t done = 0; task->iterations[ring] < task->most_iterations; done++) {
        if (done == task->round) return RP_OK;
        task->iterations[ring]++;
        s->matrix_change = s->vector_change = s->vector_size = 0;
        RP_TRY(pass_round(run, s, FORWARD, task->parallel));
        RP_TRY(pass_round(run, s, BACKWARD, task->parallel));
        double moved = s->vector_change / RP_MAX(s->vector_size, DBL_MIN);
        task->residuals[ring] = RP_MAX(s->matrix_change, moved);
        task->history[ring * task->round + done] = task->residuals[ring];
        if (task->residuals[ring] < task->tolerance) break;
    }
    task->finished[ring] = 1;
    for (int64_t node = 0; node < s->n; node++) {
        RP_TRY(combine(s, node, FORWARD, BACKWARD));
        memcpy(s->vectors + node * d, s->vector, (size_t)d * sizeof(double));
        memset(s->swept, 0, (size_t)(d * d) * sizeof(double));
        for (int64_t i = 0; i < d; i++) s->swept[i * d + i] = s->factor[rp_packed(i) + i];
        unwhiten_0(s->matrices + node * d * d, s->swept, s->factor, d);
        RP_TRY(rp_tick(run, 2 * d * d * d + 64));
    }
    return RP_OK;
}

/* Copy a ring's messages from the caller's, which are rows of [-P, v], or back there. */
static void exchange(ring_state *s, const rp_gaussian_propagation *task, int64_t start, int back) {
    const int64_t d = s->d, size = d * d + d;
    for (int side = FORWARD; side <= BACKWARD; side++)
        for (int64_t k = 0; k < s->n; k++) {
            double *own = s->arriving[side] + k * size;
            double *row = task->messages + (side * task->starts[task->rings] + start + k) * size;
            for (int64_t i = 0; i < d; i++, row += d + 1)
                for (int64_t j = 0; j <= d; j++) {
                    double *entry = own + (j < d ? RP_MAX(i, j) * d + RP_MIN(i, j) : d * d + i);
                    if (back) row[j] = j < d ? 0 - *entry : *entry;
                    else *entry = j < d ? 0 - row[j] : row[j];
                }
        }
}

typedef struct batch {
    const rp_gaussian_propagation *task;
    char *memory;
    int64_t size; /* for each worker */
} batch;

static int propagate_ring(rp_run *run, void *argument, int64_t ring, int worker) {
    const batch *all = (const batch *)argument;
    const rp_gaussian_propagation *task = all->task;
    int64_t d = task->d, start = task->starts[ring];
    ring_state s;
    if (task->finished[ring]) return RP_OK;
    take_state(&s, task, all->memory + worker * all->size);
    s.n = task->starts[ring + 1] - start;
    s.coupling = task->coupling.data + start % task->coupling.count * d * d;
    s.coupling_stride = task->coupling.count > 1 ? d * d : 0;
    s.vectors = task->means + start * d;
    s.matrices = task->covariances + start * d * d;
    exchange(&s, task, start, 0);
    for (int64_t i = 0; i < s.n * d; i++) s.units[i] = 1 / sqrt(s.matrices[i * d + i % d]);
    int status = iterate(run, &s, task, ring);
    exchange(&s, task, start, 1);
    if (status != RP_NOT_POSITIVE_DEFINITE) return status;
    task->finished[ring] = 1;
    task->residuals[ring] = NAN;
    for (int64_t i = 0; i < s.n * d; i++) s.vectors[i] = NAN;
    for (int64_t i = 0; i < s.n * d * d; i++) s.matrices[i] = NAN;
    return RP_OK;
}

int64_t rp_gaussian_propagate_workspace(const rp_gaussian_propagation *task,
                                        const rp_options *options) {
    ring_state s;
    int64_t each = take_state(&s, task, NULL), workers = rp_resolve_workers(options);
    int64_t size = each < 0 ? RP_TOO_LARGE : rp_size_mul(each, RP_MIN(workers, task->rings));
    return size == RP_TOO_LARGE ? -1 : size;
}

int rp_gaussian_propagate(const rp_gaussian_propagation *task, void *workspace,
                          const rp_options *options) {
    rp_run run;
    ring_state s;
    batch all = {task, (char *)workspace, take_state(&s, task, NULL)};
    RP_TRY(rp_enter(&run, options));
    return rp_leave(&run, rp_spread(&run, run.options.workers, task->rings, propagate_ring, &all));
}
