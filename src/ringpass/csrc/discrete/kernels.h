/* The dense discrete kernels, compiled once for each back end.
 *
 *     rows/        arithmetic with the states in the vector lanes
 *     tiles/       arithmetic with different chains in the lanes
 *     strategies/  exact ways to solve a ring with those
 *     plan.h       which of them a ring gets, by the thresholds of tuning.h
 *     calls/       one file for each call
 *
 * D is the number of states, and P is D rounded up to whole vectors. */
#include "calls/decode.h"
#include "calls/filter.h"
#include "calls/padded.h"
#include "calls/sample.h"
#include "calls/smooth.h"
#include "calls/survey.h"
#include "calls/update.h"

const discrete_table RP_NAME(rp_discrete) = {
    {smooth_batch, smooth_padded, filter_batch, decode_batch, sample_batch, update_ring},
    survey_potentials,
    exponentiate,
};
