/* The header KERNELS for one instruction set. instruction_sets.h defines LANES, ROWS and NAME. */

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
        for (idx start = 0, j; start < (n) && (j = MIN(start, (n) - LANES), 1); start += LANES) \
        together

#include "vector.h"

#include KERNELS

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
