/* Joining edges into one. Included after arithmetic.h, once for each variant. */
#include "records.h"

/* Put `count` edges in front of a composite. `loads` may be null. */
static void NAME(compose)(int64_t d, int64_t count, const vd *gains, const vd *loads,
                          vd *RP_RESTRICT composite, vd *spare) {
    const vm exact = in_all_lanes(CAREFUL);
    (void)d, (void)spare;
    LOCAL(column, D + 1);
    LOCAL(factor, D);
    for (int64_t k = count - 1; k >= 0; k--) {
        const vd *edge = gains + k * GAINS(D);
        EACH(j, 0, D) {
            EACH(i, 0, j + 1) factor[i] = edge[FACTOR(D, i) + j];
            NAME(mix)(exact, column, NULL, 0, factor, j + 1, composite, 1, D, D);
            column[D] = edge[VARIANCES(D) + j];
            EACH(back, 0, D) {
                const int64_t i = D - 1 - back;
                vd *p = composite + COLUMNS(D) + i * (D + 1);
                rotation r = NAME(aim)(ANY_PIVOT, p + i, p + D, column + i, column + D);
                r.p_exact = r.q_exact = exact;
                NAME(turn)(r, ANY_PIVOT, p, column, 0, i, NULL);
            }
        }
        EACH(i, 0, D) {
            vd *shift = composite + SHIFT(D) + i, *load = composite + LOAD(D) + i * D;
            EACH(j, 0, D) factor[j] = composite[i * D + j];
            *shift = NAME(dot)(*shift, 0, factor, edge + SHIFT(D), 1, D);
            if (loads) NAME(mix)(exact, load, load, 0, factor, D, loads + k * D * D, D, 1, D);
            NAME(mix)(exact, composite + i * D, NULL, 0, factor, D, edge, D, 1, D);
        }
    }
}
