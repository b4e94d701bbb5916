/* The back-pointers of a search: one step for each token that survived its frame. */
#pragma once

#include "common.h"

enum { NO_STEP = -1, LEAST_SWEPT = 1 << 19 };

typedef struct {
    int32_t arc, previous; /* the start has NO_STEP for both */
    float cost;            /* its token's */
} Step;
typedef struct {
    Step *steps;
    idx count, room;
} Trail;

/* Drop the steps that lead to none of the last `live`, which stay the last. 0 if out of memory. */
static int sweep_trail(Trail *trail, idx live) {
    Step *steps = trail->steps;
    int32_t *renumbered = calloc(trail->count, sizeof(int32_t));
    if (!renumbered) return 0;
    for (idx end = trail->count - live; end < trail->count; end++)
        for (idx at = end; at != NO_STEP && !renumbered[at]; at = steps[at].previous)
            renumbered[at] = 1;
    idx kept = 0;
    for (idx at = 0; at < trail->count; at++) {
        if (!renumbered[at]) continue;
        renumbered[at] = kept;
        steps[kept++] = steps[at];
    }
    for (idx at = 0; at < kept; at++)
        if (steps[at].previous != NO_STEP) steps[at].previous = renumbered[steps[at].previous];
    trail->count = kept;
    free(renumbered);
    return 1;
}

/* A long trail is swept first, so that memory follows the paths that are still alive and not the
 * length of the recording. */
static int extend_trail(Trail *trail, idx live, idx more) {
    if (trail->count >= LEAST_SWEPT && !sweep_trail(trail, live)) return 0;
    idx room = MAX(2 * (trail->count + more), MAX(trail->room, 1 << 14));
    Step *steps = room < INT32_MAX ? realloc(trail->steps, room * sizeof(Step)) : NULL;
    if (!steps) return 0;
    trail->steps = steps;
    trail->room = room;
    return 1;
}

/* For `more` steps. The last `live` ones may move, but stay the last. 0 if out of memory. */
INLINE int make_room(Trail *trail, idx live, idx more) {
    return trail->count + more <= trail->room || extend_trail(trail, live, more);
}
