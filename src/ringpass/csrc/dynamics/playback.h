/* Playing back the step that steady.h recorded. Included after arithmetic.h, once for each variant
 * that is not careful. */
#include "records.h"

/* `count` rows of a recorded map, from row `first` on, times its inputs. */
RP_INLINE void NAME(apply)(int64_t d, const ledger *record, int64_t first, int64_t count, vd *to,
                           const vd *values, const vd *seen, int64_t m) {
    const vd *rows = record->map + first * (D + m);
    (void)d;
#if FIXED
    EACH(i, 0, count) to[i] = v_mul(seen[0], rows[i * (D + m) + D]);
    for (int64_t j = 1; j < m; j++)
        EACH(i, 0, count) to[i] = v_fma(seen[j], rows[i * (D + m) + D + j], to[i]);
#else
    NAME(combine)(to, NULL, 0, seen, m, rows + D, 1, D + m, count);
#endif
    NAME(combine)(to, to, 0, values, D, rows, 1, D + m, count);
}

/* Take a settled message back over a uniform tile. `shifts` may be null, or gets each edge's c. */
static void NAME(play_back)(int64_t d, const tile *given, const ledger *record, vd *message,
                            vd *RP_RESTRICT shifts, vd *spare) {
    const tile t = *given;
    vd *tallies = message + TALLIES(D), squares = v_zero(), largest = v_zero();
    (void)spare;
    LOCAL(values, D);
    LOCAL(held, D);
    LOCAL(left, FIXED ? 1 : D);
    EACH(i, 0, D) values[i] = message[i * ROW(D) + VALUE(D)];
    for (int64_t k = t.count - 1; k >= 0; k--) {
        const vd *offset = t.offset.at ? t.offset.at + k * t.offset.step : NULL;
        const vd *seen = t.values.at + k * t.values.step;
        warm_outputs(&t.outputs, k);
        EACH(i, 0, D) held[i] = values[i];
        if (offset)
            EACH(i, 0, D)
                held[i] = NAME(dot)(held[i], 1, message + i * ROW(D) + i, offset + i, 1, D - i);
        NAME(apply)(d, record, 0, D, values, held, seen, t.m);
        EACH(i, 0, D)
            largest = v_max(largest, weighted_square(message[i * ROW(D) + WEIGHT(D)], values[i]));
        for (int64_t done = 0; done < t.m; done += FIXED ? 1 : D) {
            const int64_t count = FIXED ? 1 : RP_MIN(t.m - done, D);
            NAME(apply)(d, record, 2 * D + done, count, left, held, seen, t.m);
            EACH(i, 0, count)
                squares = v_add(squares, weighted_square(record->weights[done + i], left[i]));
        }
        if (!shifts) continue;
        NAME(apply)(d, record, D, D, shifts + k * D, held, seen, t.m);
        if (offset)
            EACH(i, 0, D) shifts[k * D + i] = v_add(shifts[k * D + i], offset[i]);
    }
    EACH(i, 0, D) message[i * ROW(D) + VALUE(D)] = values[i];
    tallies[SQUARES] = v_add(tallies[SQUARES], squares);
    tallies[VOLUME] = v_fma(record->volume, v_set((double)t.count), tallies[VOLUME]);
    tallies[LARGEST_VALUE] = v_max(tallies[LARGEST_VALUE], v_mul(largest, record->roundings));
    tallies[STEADY] = v_add(tallies[STEADY], v_set((double)t.count));
}
