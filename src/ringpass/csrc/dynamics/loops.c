#include "../common/tolerances.h"
#include "loops.h"

#include "plan.h"

#define EACH(i, from, to) for (int64_t i = (from); i < (to); i++)

RP_INLINE const double *entry(rp_field field, int64_t member, int64_t node) {
    return field.data + member * field.member_step + node * field.node_step;
}

/* Add a column to an upper triangular root. Columns that are zero stay so unless it fills one. */
static void widen(double *root, double *column, int64_t d) {
    for (int64_t j = d - 1; j >= 0; j--) {
        if (column[j] == 0) continue;
        const double own = root[j * d + j],
                     size = own == 0 ? fabs(column[j]) : hypot(own, column[j]);
        const double c = own / size, s = column[j] / size;
        EACH(i, 0, j + 1) {
            const double before = root[i * d + j];
            root[i * d + j] = c * before + s * column[i];
            column[i] = c * column[i] - s * before;
        }
    }
}

/* Cholesky's method from the last component up. It leaves that order only where the pivot has far
 * less of its own variance left than another, which reveals the rank whatever the units. */
static int64_t root_of(const double *given, int64_t d, double *root, double *spare) {
    double *left = spare, *column = left + d * d, *scales = column + d;
    int64_t rank = 0;
    memset(root, 0, (size_t)(d * d) * sizeof(double));
    EACH(i, 0, d) {
        EACH(j, 0, i + 1) left[i * d + j] = left[j * d + i] = given[i * d + j];
        scales[i] = given[i * d + i];
        if (!(scales[i] >= 0 && scales[i] <= DBL_MAX)) return -1;
    }
    for (; rank < d; rank++) {
        int64_t pivot = -1;
        double best = 0;
        for (int64_t i = d - 1; i >= 0; i--) {
            const double share = scales[i] > 0 ? left[i * d + i] / scales[i] : 0;
            if (share > RP_EXPLAINED * (double)d && share > 8 * best) pivot = i, best = share;
        }
        if (pivot < 0) break;
        const double inverse = 1 / sqrt(left[pivot * d + pivot]);
        EACH(i, 0, d) column[i] = left[pivot * d + i] * inverse;
        EACH(i, 0, d)
            EACH(j, 0, d) left[i * d + j] -= column[i] * column[j];
        EACH(i, 0, d) left[pivot * d + i] = left[i * d + pivot] = 0;
        widen(root, column, d);
    }
    if (rank < d)
        EACH(i, 0, d)
            EACH(j, 0, i + 1) {
                /* The variances of a tiny step may have underflowed while their covariances have
                 * not. */
                const double size = sqrt(scales[i] + DBL_MIN / RP_EXPLAINED) *
                                    sqrt(scales[j] + DBL_MIN / RP_EXPLAINED);
                const double allowed =
                    scales[i] > 0 && scales[j] > 0 ? RP_OVEREXPLAINED * (double)d : 1;
                if (!(fabs(left[i * d + j]) <= allowed * size)) return -1;
            }
    return rank;
}

int rp_covariance_roots(const double *covariances, int64_t count, int64_t d, double *roots,
                        int64_t *ranks, double *spare, const rp_options *options) {
    rp_run run;
    int status = RP_OK;
    RP_TRY(rp_enter(&run, options));
    for (int64_t k = 0; k < count && !status; k++) {
        ranks[k] = root_of(covariances + k * d * d, d, roots + k * d * d, spare);
        status = rp_tick(&run, 4 * d * d * d + 16);
    }
    return rp_leave(&run, status);
}

typedef struct following {
    const rp_dynamics_job *job;
    const double *t;
    double *x;
    int64_t rings, each;
} following;

static int follow_rings(rp_run *run, void *argument, int64_t task, int worker) {
    const following *f = (const following *)argument;
    const rp_dynamics_job *job = f->job;
    const rp_edges *edges = &job->edges;
    const int64_t d = job->d, all = job->members * job->rings;
    (void)worker;
    EACH(ring, task * f->each, RP_MIN((task + 1) * f->each, f->rings)) {
        const rp_span span = rp_ring_span(job, ring % all);
        const double *t = f->t + ring * d;
        double *x = f->x + (ring / job->rings * job->nodes + span.first) * d;
        for (int64_t k = span.first; k + 1 < span.first + span.length; k++, x += d) {
            const double *transition = entry(edges->transition, span.member, k);
            const double *root = entry(edges->root, span.member, k);
            EACH(i, 0, d) { /* the root is upper triangular, so this may go in place */
                double sum = edges->offset.data ? entry(edges->offset, span.member, k)[i] : 0;
                EACH(j, i, d) sum += root[i * d + j] * x[d + j];
                if (edges->loading.data)
                    EACH(j, 0, d) sum += entry(edges->loading, span.member, k)[i * d + j] * t[j];
                EACH(j, 0, d) sum += transition[i * d + j] * x[j];
                x[d + i] = sum;
            }
            RP_TRY(rp_tick(run, 3 * d * d));
        }
    }
    return RP_OK;
}

int rp_follow_edges(const rp_dynamics_job *job, int64_t copies, const double *t, double *x,
                    const rp_options *options) {
    rp_run run;
    following f = {job, t, x, copies * job->members * job->rings, 1};
    if (!f.rings) return RP_OK;
    f.each = rp_ceil_div(1 << 14, rp_ceil_div(job->nodes, job->rings));
    RP_TRY(rp_enter(&run, options));
    return rp_leave(
        &run, rp_spread(&run, run.options.workers, rp_ceil_div(f.rings, f.each), follow_rings, &f));
}

static int exact_residuals(rp_run *run, rp_field plus, rp_field matrix, rp_field x, rp_field minus,
                           int64_t members, int64_t nodes, int64_t rows, int64_t columns,
                           double *out) {
    EACH(member, 0, members)
        EACH(k, 0, nodes) {
            const double *vector = entry(x, member, k), *block = entry(matrix, member, k);
            EACH(i, 0, rows) {
                rp_sum sum = {-entry(minus, member, k)[i], 0};
                if (plus.data) rp_sum_add(&sum, entry(plus, member, k)[i]);
                EACH(j, 0, columns) {
                    const double a = block[i * columns + j];
                    if (a == 0) continue;
                    /* The store keeps a compiler from fusing the product into the sum. */
                    const volatile double rounded = a * vector[j];
                    rp_sum_add(&sum, rounded);
                    sum.low += fma(a, vector[j], -rounded);
                }
                *out++ = rp_sum_value(sum);
            }
            RP_TRY(rp_tick(run, 16 * rows * columns));
        }
    return RP_OK;
}

int rp_exact_residuals(rp_field plus, rp_field matrix, rp_field x, rp_field minus, int64_t members,
                       int64_t nodes, int64_t rows, int64_t columns, double *out,
                       const rp_options *options) {
    rp_run run;
    RP_TRY(rp_enter(&run, options));
    return rp_leave(
        &run, exact_residuals(&run, plus, matrix, x, minus, members, nodes, rows, columns, out));
}

/* The upper triangular `root` with root root' = own^-1; fails unless `own` is positive definite. */
static int inverse_root(double *own, const double *scales, int64_t d, double *root) {
    EACH(i, 0, d) {
        EACH(j, i, d)
            EACH(k, 0, i) own[i * d + j] -= own[k * d + i] * own[k * d + j];
        if (!(own[i * d + i] > RP_EXPLAINED * (double)d * scales[i * d + i])) return 0;
        const double inverse = 1 / sqrt(own[i * d + i]);
        EACH(j, i, d) own[i * d + j] *= inverse;
    }
    EACH(i, 0, d)
        EACH(j, 0, d) {
            double sum = i == j;
            EACH(k, i, j) sum -= root[i * d + k] * own[k * d + j];
            root[i * d + j] = j < i ? 0 : sum / own[j * d + j];
        }
    return 1;
}

/* to = a b, or to += sign a b; each factor is transposed if its step is 1 and not d. */
static void product(double *to, double sign, const double *a, int64_t a_step, const double *b,
                    int64_t b_step, int64_t d) {
    EACH(i, 0, d)
        EACH(j, 0, d) {
            double sum = 0;
            EACH(k, 0, d)
                sum += a[i * a_step + k * (d / a_step)] * b[k * b_step + j * (d / b_step)];
            to[i * d + j] = sign == 0 ? sum : to[i * d + j] + sign * sum;
        }
}

int rp_precision_edges(rp_field diagonal, rp_field coupling, int64_t n, int64_t d,
                       rp_posterior_edges out, double *rest, int64_t *failed, double *spare,
                       const rp_options *options) {
    const int64_t block = d * d;
    const size_t bytes = (size_t)block * sizeof(double);
    /* What is left of the energy at node k is x' own x - 2 x' tie t + t' rest t. */
    double *own = spare, *tie = own + block, *back = tie + block, *forth = back + block;
    int status = RP_OK;
    rp_run run;
    RP_TRY(rp_enter(&run, options));
    memcpy(own, entry(diagonal, 0, n - 1), bytes), memcpy(tie, entry(coupling, 0, n - 1), bytes);
    memset(rest, 0, bytes);
    *failed = -1;
    for (int64_t k = n - 2; k >= 0 && !status; k--) {
        double *root = out.root + k * block;
        if (!inverse_root(own, entry(diagonal, 0, k + 1), d, root)) {
            *failed = k + 1;
            break;
        }
        product(back, 0, root, 1, entry(coupling, 0, k), 1, d),
            product(forth, 0, root, 1, tie, d, d);
        product(out.transition + k * block, 0, root, d, back, d, d);
        product(out.loading + k * block, 0, root, d, forth, d, d);
        memcpy(own, entry(diagonal, 0, k), bytes);
        product(own, -1, back, 1, back, d, d), product(tie, 0, back, 1, forth, d, d);
        product(rest, -1, forth, 1, forth, d, d);
        status = rp_tick(&run, 16 * block * d);
    }
    EACH(i, 0, d)
        EACH(j, 0, d) rest[i * d + j] += own[i * d + j] - tie[i * d + j] - tie[j * d + i];
    return rp_leave(&run, status);
}
