/* The dense discrete kernels, compiled once for each back end. Each file uses those above it. */

/* Rows: states in the lanes. Wide ones have an exponent for every entry, and are exact over any
 * range; plain ones serve where the edges mix. */
#include "product.h"
#include "wide.h"
#include "edge.h"
#include "rows.h"
#include "plain.h"
#include "basis.h"
#include "collapse.h"
#include "condition.h"
#include "plain_smooth.h"

/* Tiles: chains in the lanes, in plain doubles. They give up whenever range could matter. */
#include "lanes.h"
#include "tile.h"
#include "tile_forward.h"
#include "tile_backward.h"
#include "tile_smooth.h"
#include "worker.h"
#include "pieces.h"
#include "piece_passes.h"
#include "seams.h"
#include "transfer.h"
#include "groups.h"

/* The calls. */
#include "order.h"
#include "smooth.h"
#include "sample.h"
#include "viterbi.h"
#include "decode.h"
#include "update.h"

const discrete_table RP_NAME(rp_discrete) = {
    {smooth_batch, decode_batch, sample_batch, update_ring},
    exponentiate,
};
