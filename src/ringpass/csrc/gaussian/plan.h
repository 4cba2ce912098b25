/* The levels of one part of a job, and their memory. */
#ifndef RP_GAUSSIAN_PLAN_H
#define RP_GAUSSIAN_PLAN_H

#include "level.h"

#define RP_MOST_LEVELS 26 /* each shortens a long ring eightfold */

/* Consecutive rings of some copies. */
typedef struct rp_part {
    int64_t first_ring, rings, first_node, nodes, first_copy, copies;
} rp_part;

typedef struct rp_plan {
    int depth, workers;
    const rp_gaussian_table *table;
    rp_level levels[RP_MOST_LEVELS];
    char *scratch;
    int64_t scratch_size; /* for each worker */
} rp_plan;

/* Takes the kept factor from `kept` and the rest from `work`; without memory they only measure. */
void rp_plan_lay_out(rp_plan *plan, const rp_job *job, const rp_part *part, int backend,
                     int workers, rp_arena *work, rp_arena *kept);
int rp_plan_run(rp_run *run, rp_plan *plan, const rp_job *job, const rp_part *part);

#endif
