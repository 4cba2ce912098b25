/* Moving a group's numbers between the caller's arrays and the lanes. */
#ifndef RP_DYNAMICS_LANES_H
#define RP_DYNAMICS_LANES_H

#include "worker.h"

#define VECTOR_DOUBLES ((int64_t)(sizeof(vd) / sizeof(double))) /* doubled numbers have more */

/* Also fetches what lies `ahead` doubles further on. */
static void gather(vd *to, const double *const from[RP_W], int64_t count, int64_t ahead) {
    int64_t i = 0;
    for (; i + RP_W <= count; i += RP_W) {
        vd block[RP_W];
        RP_UNROLL EACH_LANE(l) {
            block[l] = v_load(from[l] + i);
            rp_prefetch(from[l], i + ahead);
        }
        v_transpose(block);
        RP_UNROLL EACH_LANE(l)
            to[i + l] = block[l];
    }
    for (; i < count; i++)
        EACH_LANE(l) memcpy((double *)(to + i) + l, from[l] + i, sizeof(double));
}

/* Lane l of `count` vectors. */
static void write_lane(double *to, const vd *from, int l, int64_t count) {
    EACH(i, 0, count) memcpy(to + i, (const double *)(from + i) + l, sizeof(double));
}

/* Gather `count` entries of the lanes' axes. `from` has the first entry of each lane. */
static void read_entries(const worker *w, vd *to, const double *const from[RP_W], int shape,
                         int64_t count, int64_t ahead) {
    const rp_shape s = w->plan->shapes[shape];
    const int64_t each = s.rows * s.columns;
    if (each == s.size) {
        gather(to, from, count * each, ahead);
        return;
    }
    if (VECTOR_DOUBLES > RP_W) clear(to, count * each);
    EACH_LANE(l) {
        for (int64_t i = 0; ahead && i < count * s.size; i += 8) rp_prefetch(from[l], i + ahead);
        EACH(i, 0, s.rows)
            EACH(j, 0, s.columns) {
                const double *own = from[l] + w->spans[l].axis * s.axis + i * s.down + j * s.across;
                double *lane = (double *)(to + i * s.columns + j) + l;
                RP_UNROLL_BY_FOUR EACH(k, 0, count)
                    memcpy(lane + k * each * VECTOR_DOUBLES, own + k * s.size, sizeof(double));
            }
    }
}

/* Write lane l of `count` entries. An axis writes its own rows of a block whole, zeros included. */
static void write_entries(const worker *w, double *to, const vd *from, int l, int shape,
                          int64_t count, int64_t ahead) {
    const rp_shape s = w->plan->shapes[shape];
    const int64_t each = s.rows * s.columns, axes = w->job->axes.count, own = w->spans[l].axis;
    const int64_t next_axis = s.across == 1 ? s.columns : 1;
    int64_t fetched = ahead + 8 * own; /* the axes take turns at that */
    if (axes == 1) {
        write_lane(to, from, l, count * each);
        return;
    }
    EACH(axis, 0, axes)
        EACH(i, 0, axis == own || shape == RP_STATE_BLOCK ? s.rows : 0)
            EACH(j, 0, s.columns) {
                double *entry =
                    to + own * s.axis + (axis - own) * next_axis + i * s.down + j * s.across;
                const double *lane =
                    (const double *)(axis == own ? from + i * s.columns + j : w->zeros) + l;
                const int64_t step = axis == own ? each * VECTOR_DOUBLES : 0;
                for (int64_t k = 0; ahead && k < count; k += 8, fetched += 8 * axes)
                    rp_prefetch(to, fetched);
                RP_UNROLL_BY_FOUR EACH(k, 0, count)
                    memcpy(entry + k * s.size, lane + k * step, sizeof(double));
            }
}

static void broadcast(vd *to, const double *from, int64_t count) {
    EACH(i, 0, count) to[i] = v_set(from[i]);
}

static void set_identity(vd *to, int64_t d) {
    clear(to, d * d);
    EACH(i, 0, d) to[i * d + i] = v_set(1);
}

RP_INLINE int64_t padding_of(const worker *w, int l) { return w->length - w->spans[l].length; }

/* The number in the whole batch of a lane's node at position `at`. */
RP_INLINE int64_t node_at(const worker *w, int l, int64_t at) {
    return w->spans[l].member * w->job->nodes + w->spans[l].first + at - padding_of(w, l);
}

/* The entry of each lane's ring in a field that has one a ring; null if there is none. */
static const vd *read_rings(const worker *w, rp_field field, int shape, vd *to) {
    const double *from[RP_W];
    if (!field.data) return NULL;
    EACH_LANE(l)
        from[l] = field.data + w->spans[l].member * field.member_step +
                  w->spans[l].ring * field.node_step;
    read_entries(w, to, from, shape, 1, 0);
    return to;
}

RP_INLINE int64_t ring_at(const worker *w, int l) {
    return w->spans[l].member * w->job->rings + w->spans[l].ring;
}

static void write_rings(const worker *w, double *to, const vd *from, int shape) {
    for (int l = 0; l < w->used; l++)
        write_entries(w, to + ring_at(w, l) * w->plan->shapes[shape].size, from, l, shape, 1, 0);
}

/* Begin work on the first `used` of `w->spans`. */
static void open_group(worker *w, int used) {
    double padding[RP_W];
    w->used = used, w->length = w->padded = 0, w->whitened_all_seen = w->warmed = 0;
    EACH_LANE(l) {
        if (l >= used) w->spans[l] = w->spans[0];
        w->length = RP_MAX(w->length, w->spans[l].length);
    }
    EACH_LANE(l) {
        w->padded = RP_MAX(w->padded, padding_of(w, l));
        padding[l] = (double)padding_of(w, l);
    }
    w->padding = v_load(padding);
    clear(w->zeros, w->d * w->d);
    EACH(i, 0, STREAMS) {
        stream *s = w->streams + i;
        if (!s->field.node_step) read_rings(w, s->field, s->shape, s->fixed);
    }
    if (!w->job->y.data) clear(w->streams[MATRIX].fixed, w->d);
    else if (!w->job->matrix.data) set_identity(w->streams[MATRIX].fixed, w->d);
}

/* `count` nodes from position `at` on. Padding repeats the span's first node. */
static strip read_nodes(const worker *w, const stream *s, int64_t at, int64_t count) {
    const double *from[RP_W];
    if (!s->field.data || !s->field.node_step) return (strip){s->field.data ? s->fixed : NULL, 0};
    const int64_t each = at < w->padded ? 1 : count;
    const int64_t next_tile = (w->job->filter ? 1 : -1) * w->plan->tile * s->field.node_step;
    for (int64_t k = 0; k < count; k += each) {
        EACH_LANE(l) {
            const int64_t node = w->spans[l].first + RP_MAX(at + k - padding_of(w, l), 0);
            from[l] = s->field.data + w->spans[l].member * s->field.member_step +
                      node * s->field.node_step;
        }
        read_entries(w, s->buffer + k * s->size, from, s->shape, each, next_tile);
    }
    return (strip){s->buffer, s->size};
}

static void write_nodes(const worker *w, double *array, const vd *from, int shape, int64_t at,
                        int64_t count) {
    const rp_shape *s = w->plan->shapes + shape;
    const int64_t size = s->size, ahead = w->warmed ? 0 : count * size;
    if (at < w->padded || w->used == 1 || w->job->axes.count > 1) {
        for (int l = 0; l < w->used; l++) {
            const int64_t skip = RP_MAX(padding_of(w, l) - at, 0);
            if (skip < count)
                write_entries(w, array + node_at(w, l, at + skip) * size,
                              from + skip * s->rows * s->columns, l, shape, count - skip, ahead);
        }
        return;
    }
    double *to[RP_W];
    int64_t done = 0;
    EACH_LANE(l) to[l] = array + node_at(w, l, at) * size; /* unused lanes repeat the first */
    for (; done + RP_W <= count * size; done += RP_W) {
        vd block[RP_W];
        RP_UNROLL EACH_LANE(l)
            block[l] = from[done + l];
        v_transpose(block);
        RP_UNROLL EACH_LANE(l) {
            v_store(to[l] + done, block[l]);
            rp_prefetch(to[l], done + ahead);
        }
    }
    for (int l = 0; l < w->used; l++) write_lane(to[l] + done, from + done, l, count * size - done);
}

RP_INLINE vm is_padding(const worker *w, int64_t at) { return v_lt(v_set((double)at), w->padding); }

/* One of an edge's fields, with the identity or zero in the padding. */
static strip read_edges(const worker *w, int which, int64_t at, int64_t count) {
    const stream *s = w->streams + which;
    const strip read = read_nodes(w, s, at, count);
    if (!read.at || at >= w->padded) return read;
    EACH(k, 0, count) {
        const vm padding = is_padding(w, at + k);
        vd *to = s->buffer + k * s->size;
        EACH(i, 0, s->size) to[i] = v_select(padding, v_zero(), read.at[k * read.step + i]);
        if (which == TRANSITION)
            EACH(i, 0, w->d) to[i * w->d + i] = v_add(to[i * w->d + i], one_if(padding));
    }
    return (strip){s->buffer, s->size};
}

#endif
