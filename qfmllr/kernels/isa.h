/* The kernels for one instruction set: define LANES, ROWS and NAME, then include this. */

#define vf NAME(vf)
#define vi NAME(vi)
#define vd NAME(vd)
#define DOUBLES (LANES / 2)
#define VF(address) (*(vf *)(address))
#define VD(address) (*(vd *)(address))

/* A statement for each j < n, or one for whole vectors of them, of which the last may overlap. */
#define EACH_COLUMN(n, singly, together) \
    if ((n) < LANES) \
        for (idx j = 0; j < (n); j++) singly; \
    else \
        for (idx start = 0, j; start < (n) && (j = MIN(start, (n) - LANES), 1); start += LANES) together

#include "vector.h"

#include "dense.h"
#include "mixtures.h"
#include "moments.h"

#include "frames.h"

#include "accumulate.h"
#include "eigenvoices.h"
#include "matrices.h"
#include "update.h"

#define KERNEL(name) .name = NAME(name)
static const Kernels NAME(kernels) = {
    KERNEL(bounded), KERNEL(decompress),
    KERNEL(mixtures), KERNEL(weighted_rows), KERNEL(row_dots), KERNEL(sum_by_id), KERNEL(log_likelihoods),
    KERNEL(moments), KERNEL(gather), KERNEL(curvature),
    KERNEL(log_det), KERNEL(invert), KERNEL(sweep), KERNEL(refine), KERNEL(closed_form),
    KERNEL(project), KERNEL(spread),
};
#undef KERNEL

#undef vf
#undef vi
#undef vd
#undef EACH_COLUMN
#undef DOUBLES
#undef VF
#undef VD
#undef LANES
#undef ROWS
#undef NAME
