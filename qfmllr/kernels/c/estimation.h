/* The kernels of estimation.c, as a table. Included once for each instruction set. */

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
    KERNEL(bounded),  KERNEL(decompress), KERNEL(mixtures),        KERNEL(weighted_rows),
    KERNEL(row_dots), KERNEL(sum_by_id),  KERNEL(log_likelihoods), KERNEL(moments),
    KERNEL(gather),   KERNEL(curvature),  KERNEL(log_det),         KERNEL(invert),
    KERNEL(sweep),    KERNEL(refine),     KERNEL(closed_form),     KERNEL(project),
    KERNEL(spread),
};
#undef KERNEL
