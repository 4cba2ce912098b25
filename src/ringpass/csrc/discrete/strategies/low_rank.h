/* A ring too short to forget, with one term for each unit of its rank instead of each state.
 *
 * Let P and Q be the products over the two halves, so that the ring weighs Z = trace(P Q). The
 * nodes and edges of P's half need only Q ~ U V, and then a forward row from each row of V and a
 * backward one from each column of U. The other half has its turn in the same way.
 *
 * With r and c the row and column sums of P, P / sqrt(r c) has a Frobenius norm of at most sqrt(D).
 * So if Q is weighted by sqrt(c) on the left and sqrt(r) on the right, a remainder of norm e moves
 * the weight of any event by at most sqrt(D) e, also for a state that falls behind and wins later.
 * Gaussian rows from a fixed seed find the row space of the weighted Q. Each batch of them first
 * measures e, and joins the basis only if that is still too large. */
#ifndef RP_DISCRETE_STRATEGIES_LOW_RANK_H
#define RP_DISCRETE_STRATEGIES_LOW_RANK_H

#include "../rows/stretch.h"
#include "worker.h"

/* Any weights above the sums are valid. This floor keeps their reciprocals in range. */
#define LEAST_RANK_WEIGHT 0x1p-40

typedef struct half_ring {
    int64_t first, end; /* its edges */
    double log_bound;   /* on the sum of its product, by bound_sums */
    double log_remainder, log_partition;
} half_ring;

typedef struct low_rank_job {
    worker *workers;
    const ring *ring;
    const ring_plan *way;
    const ring_output *out;
    half_ring halves[2];
} low_rank_job;

/* Number `index` of a fixed sequence in (0, 1), by the SplitMix64 generator. */
static double fixed_uniform(uint64_t index) {
    uint64_t x = (index + 1) * 0x9E3779B97F4A7C15u;
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9u;
    x = (x ^ x >> 27) * 0x94D049BB133111EBu;
    return ((double)((x ^ x >> 31) >> 12) + 0.5) * 0x1p-52;
}

/* Extend the probes to `count` rows, by the Box-Muller transform. */
static void draw_probes(low_rank_scratch *l, int64_t count, int64_t P) {
    for (uint64_t at = (uint64_t)(l->drawn * P); at < (uint64_t)(count * P); at++)
        l->probes[at] = sqrt(-2 * log(fixed_uniform(2 * at))) *
                        cos(6.283185307179586 * fixed_uniform(2 * at + 1));
    l->drawn = RP_MAX(l->drawn, count);
}

/* Take from each of `count` rows what lies along `rank` orthonormal ones. */
static void project_out(double *rows, int64_t count, const double *units, int64_t rank, int64_t P) {
    for (const double *unit = units; unit < units + rank * P; unit += P)
        for (double *row = rows; row < rows + count * P; row += P) {
            const vd along = v_set(dot_plain(row, unit, P));
            for (int64_t j = 0; j < P; j += RP_W)
                v_store(row + j, v_fnma(along, v_load(unit + j), v_load(row + j)));
        }
}

/* Gram-Schmidt with pivoting on the `count` rows after the basis, down to a norm of `least`.
 * Returns the norm of the last one looked at. */
static double extend_basis(double *units, int64_t *rank, int64_t count, int64_t P, double least) {
    double norm = 0;
    for (; count > 0; count--, ++*rank) {
        double *next = units + *rank * P, *largest = next;
        for (double *row = next + P; row < next + count * P; row += P)
            if (dot_plain(row, row, P) > dot_plain(largest, largest, P)) largest = row;
        swap_rows(next, largest, P);
        project_out(next, 1, units, *rank,
                    P); /* again, because what is left may be mostly rounding */
        norm = sqrt(dot_plain(next, next, P));
        if (!(norm > least)) break;
        scale_row(next, P, 1 / norm);
        project_out(next + P, count - 1, next, 1, P);
    }
    return norm;
}

/* Fill l->weights with sqrt(c) and sqrt(r); `log_scale` gets what their product was scaled by. */
static int weigh_half(rp_run *run, worker *w, const ring *r, half_ring *own, double *log_scale) {
    row_scratch *s = &w->rows;
    double logs[2];
    for (int backward = 0; backward < 2; backward++) {
        RP_TRY(bound_sums(run, s, r, own->first, own->end, backward, &logs[backward]));
        for (int64_t j = 0; j < s->P; j++)
            w->low_rank.weights[backward * s->P + j] =
                j < s->D ? RP_MAX(sqrt(s->terms[j]), LEAST_RANK_WEIGHT) : 0;
    }
    own->log_bound = RP_MAX(logs[0], logs[1]);
    *log_scale = (logs[0] + logs[1]) / 2;
    return RP_OK;
}

/* Find l->basis for the weighted product over the other half. `rank` is zero if it is too high. */
static int find_basis(rp_run *run, worker *w, const low_rank_job *job, const half_ring *other,
                      int64_t *rank, double *log_remainder) {
    row_scratch *s = &w->rows;
    low_rank_scratch *l = &w->low_rank;
    const int64_t P = s->P;
    int64_t found = 0, count = FIRST_SKETCH_ROWS;
    *rank = 0;
    for (int64_t drawn = 0; drawn + count <= MOST_SKETCH_ROWS;
         drawn += count, count = RP_RANK_CHECK_ROWS) {
        row_block b = {l->basis + found * P, l->spare, count, 0, {0, 0}};
        draw_probes(l, drawn + count, P);
        weigh_rows(b.rows, l->probes + drawn * P, l->weights, count, P);
        RP_TRY(pass_block(run, s, &b, job->ring, other->first, other->end, 0));
        weigh_rows(b.rows, b.rows, l->weights + P, count, P);
        const double size = sqrt(dot_plain(b.rows, b.rows, count * P) / (double)count);
        project_out(b.rows, count, l->basis, found, P);
        const double remainder = sqrt(dot_plain(b.rows, b.rows, count * P) / (double)count);
        if (!(size > 0)) break;
        if (remainder <= 4 * RP_RANK_NOISE * size) {
            /* Rounding in the terms is of this size, also if the rank is exact. */
            *log_remainder = rp_sum_value(b.nats) + log(RP_MAX(remainder, DBL_EPSILON * size));
            *rank = found;
            break;
        }
        const double last = extend_basis(l->basis, &found, count, P, RP_RANK_NOISE * size) / size;
        /* The rank, if the norms go on falling as they have. */
        const double expected =
            last < 1 ? (double)found * log(RP_RANK_NOISE) / log(last) : INFINITY;
        if (found > job->way->most_rank ||
            (found > job->way->free_rank && expected > (double)job->way->most_rank))
            break;
    }
    return RP_OK;
}

/* The posterior of the closing edge, from the chain's last forward rows and the columns of U. */
static void add_low_rank_closing_pair(plain_chain *ch, row_scratch *s, const ring *r,
                                      row_block *columns, double *pairs) {
    const int64_t size = r->D * r->D;
    double total = 0;
    weigh_block(s, columns, columns->rows, r, 0);
    queue_pairs(ch, ch->walkers[0].message, columns->rows, 1);
    count_waiting(ch, plain_edge_at(&s->edges, r, r->n - 1, 0), ch->counts);
    for (int64_t i = 0; i < size; i++) total += ch->counts[i];
    for (int64_t i = 0; i < size; i++) pairs[i] += ch->counts[i] / total;
}

/* Smooth the chain of a half between the factors that l->basis gives. */
static int smooth_half(rp_run *run, worker *w, const ring *r, half_ring *own,
                       const half_ring *other, int64_t rank, const ring_output *out) {
    row_scratch *s = &w->rows;
    low_rank_scratch *l = &w->low_rank;
    const int64_t P = s->P, closes = own->end == r->n;
    const ring part = part_of(r, own->first, own->end + !closes);
    plain_chain ch;
    row_block columns = {l->factor, l->spare, rank, 0, {0, 0}};
    weigh_rows(columns.rows, l->basis, l->weights + P, rank, P);
    RP_TRY(pass_block(run, s, &columns, r, other->first, other->end, 1));

    begin_plain_chain(&ch, s, w->store, &part, rank, wants_pairs(out));
    if (!all_mixing(r->model)) ch.walk.rescale_mask = 0;
    for (int64_t j = 0; j < s->D; j++) l->weights[j] = 1 / l->weights[P + j];
    weigh_rows(ch.walkers[0].own, l->basis, l->weights, rank, P);
    row_block end = {ch.end, l->spare, rank, 0, columns.nats};
    memcpy(end.rows, columns.rows, (size_t)(rank * P) * sizeof(double));
    if (closes) RP_TRY(pass_block(run, s, &end, r, r->n - 1, r->n, 1));
    rp_sum_add(&end.nats, rescale_plain(end.rows, rank * P) * RP_LN2);
    RP_TRY(smooth_plain_chain(run, s, &ch, out, own->end - own->first));
    own->log_partition = rp_sum_value(end.nats) + plain_nats(&ch) + log(plain_weight(&ch));

    double *pairs =
        closes && !out->transitions_only ? pair_or_counts(out, &part, part.n - 1) : NULL;
    if (pairs && out->pair_marginals) fill(pairs, s->D * s->D, 0);
    if (pairs) add_low_rank_closing_pair(&ch, s, r, &columns, pairs);
    return RP_OK;
}

static int half_task(rp_run *run, void *argument, int64_t index, int thread) {
    low_rank_job *job = (low_rank_job *)argument;
    worker *w = &job->workers[thread];
    half_ring *own = &job->halves[index];
    const half_ring *other = &job->halves[!index];
    ring_output out = output_from(job->out, job->ring->D, own->first);
    if (index && out.pair_counts) out.pair_counts = job->workers->low_rank.counts;
    double log_scale = 0;
    int64_t rank;
    RP_TRY(weigh_half(run, w, job->ring, own, &log_scale));
    if (!(fabs(log_scale) < INFINITY) || (index && !out.marginals)) return RP_OK;
    RP_TRY(find_basis(run, w, job, other, &rank, &own->log_remainder));
    own->log_remainder += log_scale;
    return rank ? smooth_half(run, w, job->ring, own, other, rank, &out) : RP_OK;
}

RP_INLINE int half_is_exact(const half_ring *own) {
    return fabs(own->log_partition) < 0x1p50 &&
           own->log_remainder - own->log_partition <= log(RP_RANK_TOLERANCE);
}

/* The terms have signs, so a probability near zero may come out below it. */
static void clear_negatives(double *values, int64_t count) {
    for (int64_t j = 0; values && j < count; j += RP_W)
        store_part(values, count, j, v_max(load_part(values, count, j, 0), v_zero()));
}

static int smooth_by_rank(rp_run *run, worker *w, int threads, const ring *r, const ring_plan *way,
                          const ring_output *out, double *log_partition, int *done) {
    const int64_t D = r->D, middle = r->n / 2;
    low_rank_job job = {
        w, r, way, out, {{0, middle, NAN, NAN, NAN}, {middle, r->n, NAN, NAN, NAN}}};
    const half_ring *halves = job.halves;
    /* The partition function needs one half, and perhaps the other's bound. */
    const int tasks = out->marginals || !all_mixing(r->model) ? 2 : 1;
    if (threads > 1) {
        RP_TRY(rp_spread(run, threads, tasks, half_task, &job));
    } else {
        RP_TRY(half_task(run, &job, 0, 0));
        if (tasks > 1 && half_is_exact(&halves[0])) RP_TRY(half_task(run, &job, 1, 0));
    }
    *log_partition = halves[0].log_partition;
    *done = half_is_exact(&halves[0]) && (!out->marginals || half_is_exact(&halves[1])) &&
            (all_mixing(r->model) ||
             outweighs_loss(*log_partition, halves[0].log_bound + halves[1].log_bound,
                            1 / LEAST_RANK_WEIGHT));
    if (!*done) return RP_OK;
    note_path(r, PATH_LOW_RANK);
    for (int64_t i = 0; out->pair_counts && i < D * D; i++)
        out->pair_counts[i] += w->low_rank.counts[i];
    clear_negatives(out->marginals, r->n * D);
    clear_negatives(out->pair_marginals, r->n * D * D);
    clear_negatives(out->pair_counts, D * D);
    return RP_OK;
}

#endif
