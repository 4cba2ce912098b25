/* Carving a caller's workspace. One layout function serves twice: on an arena without memory it
 * measures, and on a real one it hands out the pieces, so the two cannot disagree. */
#ifndef RP_ARENA_H
#define RP_ARENA_H

#include "platform.h"

#define RP_ALIGNMENT 64
#define RP_TOO_LARGE INT64_MAX /* sizes saturate here instead of overflowing */

typedef struct rp_arena {
    char *base;
    int64_t used;
} rp_arena;

RP_INLINE int64_t rp_size_add(int64_t a, int64_t b) {
    return a > RP_TOO_LARGE - b ? RP_TOO_LARGE : a + b;
}
RP_INLINE int64_t rp_size_mul(int64_t a, int64_t b) {
    if ((a | b) >> 31 == 0) return a * b;
    return b != 0 && a > RP_TOO_LARGE / b ? RP_TOO_LARGE : a * b;
}

RP_INLINE rp_arena rp_arena_on(void *memory) {
    rp_arena arena = {(char *)memory, 0};
    if (memory) arena.base += (RP_ALIGNMENT - (uintptr_t)memory % RP_ALIGNMENT) % RP_ALIGNMENT;
    return arena;
}

RP_INLINE void *rp_take(rp_arena *arena, int64_t count, int64_t item_size) {
    void *piece = arena->base ? arena->base + arena->used : NULL;
    const uint64_t end = (uint64_t)arena->used + (uint64_t)rp_size_mul(count, item_size);
    arena->used = end > RP_TOO_LARGE - RP_ALIGNMENT
                      ? RP_TOO_LARGE
                      : (int64_t)(end + RP_ALIGNMENT - 1) & -RP_ALIGNMENT;
    return piece;
}
RP_INLINE double *rp_take_doubles(rp_arena *arena, int64_t count) {
    return (double *)rp_take(arena, count, sizeof(double));
}

/* Bytes to ask the caller for, at any alignment; -1 if that overflows. */
RP_INLINE int64_t rp_arena_bytes(const rp_arena *arena) {
    int64_t bytes = rp_size_add(arena->used, RP_ALIGNMENT);
    return bytes == RP_TOO_LARGE ? -1 : bytes;
}

#endif
