/* The kernels for one instruction set: define LANES, ROWS and NAME, then include this. */

#define vf NAME(vf)
#define vi NAME(vi)
#define vd NAME(vd)
#define DOUBLES (LANES / 2)
#define VF(address) (*(vf *)(address))
#define VD(address) (*(vd *)(address))

#include "vector.h"

#include "dense.h"

#include "accumulate.h"
#include "eigenvoices.h"
#include "frames.h"
#include "matrices.h"
#include "update.h"

#define KERNEL(name) .name = NAME(name)
static const Kernels NAME(kernels) = {
    KERNEL(bounded), KERNEL(decompress),
    KERNEL(mixtures), KERNEL(weighted_rows), KERNEL(sum_by_id), KERNEL(log_likelihoods),
    KERNEL(cross), KERNEL(coordinates), KERNEL(scatter), KERNEL(curvature),
    KERNEL(log_det), KERNEL(invert), KERNEL(sweep), KERNEL(refine), KERNEL(closed_form),
    KERNEL(project), KERNEL(spread),
};
#undef KERNEL

#undef vf
#undef vi
#undef vd
#undef DOUBLES
#undef VF
#undef VD
#undef LANES
#undef ROWS
#undef NAME
