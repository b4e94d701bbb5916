/* The kernels for one instruction set: define LANES, ROWS and NAME, then include this. */

#define vf NAME(vf)
#define vi NAME(vi)
#define vd NAME(vd)
#define VF(address) (*(vf *)(address))
#define VD(address) (*(vd *)(address))

#include "vector.h"

#include "accumulate.h"
#include "eigenvoices.h"
#include "frames.h"
#include "update.h"

static const Kernels NAME(kernels) = {
    NAME(bounded), NAME(mixtures), NAME(weighted_rows), NAME(sum_by_id), NAME(log_likelihoods),
    NAME(cross),   NAME(scatter),  NAME(curvature),     NAME(invert),    NAME(sweep),
    NAME(secant), NAME(coordinates),  NAME(project),  NAME(spread),
};

#undef vf
#undef vi
#undef vd
#undef VF
#undef VD
#undef LANES
#undef ROWS
#undef NAME
