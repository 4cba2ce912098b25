/* The kernels of one variant, which FIXED, CAREFUL and NAME describe. Included once for each. */
#include "arithmetic.h"
#include "backward.h"
#include "compose.h"
#if !CAREFUL
#include "forward.h"
#include "kalman.h"
#include "playback.h"
static const kernels NAME(kernels) = {NAME(backward), NAME(play_back), NAME(compose), NAME(forward),
                                      NAME(filter)};
#endif

#undef FIXED
#undef NAME
