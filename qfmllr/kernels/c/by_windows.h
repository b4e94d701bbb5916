/* The search of a transcript's graph, a window of frames at a time. Included once for each
 * instruction set.
 *
 * A state stays active for many frames, and nearly all arcs lead to later states. So the states are
 * visited in their order, each with its costs for the whole window across the lanes. An arc that
 * improves an earlier state, as in a silence, has that state visited again. A state is pruned
 * against the best costs so far, and keeps its self-loop to the window's end. So the same beam
 * keeps more here than in a search by frames.
 */

#define FOUR_FROM(n) n, n + 1, n + 2, n + 3
#if LANES == 4
#define LANES_FROM(n) FOUR_FROM(n)
#elif LANES == 8
#define LANES_FROM(n) FOUR_FROM(n), FOUR_FROM(n + 4)
#else
#define LANES_FROM(n) FOUR_FROM(n), FOUR_FROM(n + 4), FOUR_FROM(n + 8), FOUR_FROM(n + 12)
#endif
/* The values of k frames earlier. The first lanes come from the end of `before`. */
#define DELAYED(before, values, k) SHUFFLE(vi, before, values, LANES_FROM(LANES - k))
#define EACH_VECTOR UNROLLED_FOR (int v = 0; v < VECTORS; v++)

#ifndef MOST_STAYS
#define MOST_STAYS (1 << 16) /* a search that needs more is left to the one by frames */
#endif

/* A state in one window. */
typedef struct {
    vf costs[VECTORS];                  /* after each frame */
    vi arcs[VECTORS], sources[VECTORS]; /* the arc that gave each cost, and the stay that it left */
    float before;                       /* the cost before the window; infinity in a new state */
    int32_t state, earlier;             /* the same state's stay in the last window */
} NAME(Stay);

typedef struct {
    const Network *net;
    NAME(Scores) scores;
    Pruning pruning;
    Fixed fixed;
    NAME(Stay) *stays;
    idx first, count, room; /* this window's stays start at `first` */
    int32_t *stay_of;       /* by state: its latest stay, plus one */
    uint64_t *due;          /* a bit for each state that is to be visited */
    idx lowest_due, num_due;
    idx t; /* the window's first frame */
    vi guide[VECTORS], is_fixed[VECTORS];
    vf best[VECTORS], guided[VECTORS]; /* the least costs: of all, and through the guide's pdf */
} NAME(Windows);

INLINE void NAME(mark_due)(NAME(Windows) *w, idx state) {
    w->num_due += ~w->due[state / 64] >> state % 64 & 1;
    w->due[state / 64] |= (uint64_t)1 << state % 64;
    w->lowest_due = MIN(w->lowest_due, state / 64);
}

INLINE idx NAME(next_due)(NAME(Windows) *w) {
    while (!w->due[w->lowest_due]) w->lowest_due++;
    uint64_t bits = w->due[w->lowest_due];
    w->due[w->lowest_due] = bits & (bits - 1);
    w->num_due--;
    return 64 * w->lowest_due + __builtin_ctzll(bits);
}

/* For `more` stays; 0, or else a failure. */
INLINE int NAME(room_for_stays)(NAME(Windows) *w, idx more) {
    if (w->count + more <= w->room) return 0;
    if (w->count + more > MOST_STAYS) return TOO_WIDE;
    w->room = MIN(2 * (w->count + more + w->scores.x.rows), MOST_STAYS);
    NAME(Stay) *stays = realloc(w->stays, w->room * sizeof *stays);
    if (stays) w->stays = stays;
    return stays ? 0 : OUT_OF_MEMORY;
}

INLINE void NAME(add_stay)(NAME(Windows) *w, idx state, float before, idx earlier) {
    NAME(Stay) *stay = w->stays + w->count++;
    EACH_VECTOR {
        stay->costs[v] = NAME(splat)(INFINITY);
        stay->arcs[v] = stay->sources[v] = (vi){0};
    }
    stay->before = before, stay->state = state, stay->earlier = earlier;
    w->stay_of[state] = w->count;
    NAME(mark_due)(w, state);
}

/* What an arc costs in each frame of the window. */
INLINE void NAME(arc_costs)(NAME(Windows) *w, idx arc, vf *out) {
    idx pdf = w->net->arcs[arc].pdf;
    NAME(score_of)(&w->scores, pdf, w->t);
    EACH_VECTOR {
        vf scores = VF(w->scores.windows + pdf * WINDOW + v * LANES);
        if (w->fixed.frames)
            scores = NAME(pick)(w->is_fixed[v], NAME(splat)(w->fixed.scores[pdf]), scores);
        out[v] = w->net->costs[arc] - w->pruning.acoustic_scale * scores;
    }
}

/* Offer a stay the costs that an arc gives; whether any is better than its own. */
INLINE int NAME(offer)(NAME(Windows) *w, NAME(Stay) *stay, const vf *costs, int32_t arc,
                       int32_t source) {
    vi any = {0};
    EACH_VECTOR {
        vi better = costs[v] < stay->costs[v];
        stay->costs[v] = NAME(vmin)(costs[v], stay->costs[v]);
        stay->arcs[v] = (better & arc) | (~better & stay->arcs[v]);
        stay->sources[v] = (better & source) | (~better & stay->sources[v]);
        any |= better;
        w->best[v] = NAME(vmin)(costs[v], w->best[v]);
        vi is_guide = w->guide[v] == w->net->arcs[arc].pdf;
        w->guided[v] = NAME(pick)(is_guide, NAME(vmin)(costs[v], w->guided[v]), w->guided[v]);
    }
    return NAME(any)(any);
}

/* cost[t] = min(cost[t], cost[t - 1] + loop[t]) for all t, over 1, 2, 4 and 8 frames in turn. */
INLINE void NAME(follow_loop)(NAME(Windows) *w, idx own, idx arc) {
    NAME(Stay) *stay = w->stays + own;
    vf loop[VECTORS], looped[VECTORS], before = NAME(splat)(stay->before);
    const vf never = NAME(splat)(INFINITY), nothing = {0};
    NAME(arc_costs)(w, arc, loop);
    EACH_VECTOR {
        vf sum = loop[v], costs = DELAYED(before, stay->costs[v], 1) + sum;
#define OVER(k) \
    costs = NAME(vmin)(DELAYED(never, costs, k) + sum, costs), sum += DELAYED(nothing, sum, k)
        OVER(1), OVER(2);
#if LANES >= 8
        OVER(4);
#endif
#if LANES == 16
        OVER(8);
#endif
#undef OVER
        looped[v] = costs;
        before = NAME(vmin)(costs, stay->costs[v]);
    }
    NAME(offer)(w, stay, looped, arc, own);
}

/* The costs beyond which a state is not left. A guide counts while it has a token. */
INLINE vf NAME(limits)(const NAME(Windows) *w, int v, float beam) {
    vi has_guide = w->guided[v] < w->best[v] + WIDEST * w->pruning.beam;
    return NAME(pick)(has_guide, w->guided[v] + w->pruning.guided_beam, w->best[v] + beam);
}

/* Follow a state's self-loop, and then its other arcs from the frames in which it is in the beam.
 */
INLINE int NAME(visit)(NAME(Windows) *w, idx state, float beam) {
    const Arc *arcs = w->net->arcs;
    idx first = w->net->bounds[2 * state], end = w->net->bounds[2 * state + 1], loop = -1;
    idx own = w->stay_of[state] - 1;
    int status = NAME(room_for_stays)(w, end - first);
    if (status) return status;
    for (idx a = first; a < end; a++) loop = arcs[a].target == state ? a : loop;
    if (loop >= 0) NAME(follow_loop)(w, own, loop);

    vf leaving[VECTORS], before = NAME(splat)(w->stays[own].before), costs[VECTORS];
    vi is_left = {0};
    EACH_VECTOR {
        vf after = w->stays[own].costs[v];
        after = NAME(pick)(after <= NAME(limits)(w, v, beam), after, NAME(splat)(INFINITY));
        leaving[v] = DELAYED(before, after, 1);
        is_left |= leaving[v] < INFINITY;
        before = after;
    }
    if (!NAME(any)(is_left)) return 0;
    for (idx a = first; a < end; a++) {
        if (a == loop) continue;
        idx target = arcs[a].target;
        NAME(arc_costs)(w, a, costs);
        EACH_VECTOR costs[v] += leaving[v];
        if (w->stay_of[target] <= w->first) NAME(add_stay)(w, target, INFINITY, -1);
        if (NAME(offer)(w, w->stays + w->stay_of[target] - 1, costs, a, own))
            NAME(mark_due)(w, target);
    }
    return 0;
}

INLINE void NAME(open_window)(NAME(Windows) *w) {
    if (w->t % SPAN == 0) NAME(fill_columns)(&w->scores, w->t, 0);
    for (int lane = 0; lane < WINDOW; lane++) {
        idx t = MIN(w->t + lane, w->scores.x.rows - 1);
        ((int32_t *)w->guide)[lane] = w->pruning.guide ? w->pruning.guide[t] : -1;
        ((int32_t *)w->is_fixed)[lane] = -(w->fixed.frames && w->fixed.frames[t]);
    }
    EACH_VECTOR w->best[v] = w->guided[v] = NAME(splat)(INFINITY);
}

/* The states within the cutoff after the window's last frame go on to the next one. The best cost
 * is subtracted from theirs, and added to `removed`. `beam` gets the cutoff's width. */
INLINE int NAME(close_window)(NAME(Windows) *w, float *costs, float *beam, double *removed) {
    idx first = w->first, count = w->count - first;
    int status = NAME(room_for_stays)(w, count);
    if (status) return status;
    for (idx i = 0; i < count; i++) costs[i] = w->stays[first + i].costs[VECTORS - 1][LANES - 1];
    VF(costs + count) = NAME(splat)(INFINITY);
    float best = w->best[VECTORS - 1][LANES - 1];
    Pruning pruning = with_guide(w->pruning, w->guided[VECTORS - 1][LANES - 1] - best);
    float limit = NAME(cutoff)(costs, count, best, &pruning);
    w->first = w->count;
    for (idx i = 0; i < count; i++)
        if (costs[i] <= limit)
            NAME(add_stay)(w, w->stays[first + i].state, costs[i] - best, first + i);
    *beam = MAX(limit - best, w->pruning.beam);
    *removed += best;
    return 0;
}

/* From the best stay in a final state, or the best of all if none is final. */
static int NAME(trace_stays)(const NAME(Windows) *w, double removed, Path *path) {
    const Network *net = w->net;
    idx frames = w->scores.x.rows, at = -1;
#define OF_FRAME(type, field, t) (((const type *)(field))[(t) % WINDOW])
    for (idx i = w->first; i < w->count; i++)
        path->complete |=
            OF_FRAME(float, w->stays[i].costs, frames - 1) + net->finals[w->stays[i].state] <
            INFINITY;
    double least = INFINITY;
    for (idx i = w->first; i < w->count; i++) {
        double cost = OF_FRAME(float, w->stays[i].costs, frames - 1);
        if (path->complete) cost += net->finals[w->stays[i].state];
        if (cost < least) least = cost, at = i;
    }
    if (at < 0) return 0;

    if (path->complete) path->graph_cost = net->finals[w->stays[at].state];
    for (idx t = frames - 1; t >= 0; t--) { /* the alignment has the arcs for now */
        int32_t arc = path->alignment[t] = OF_FRAME(int32_t, w->stays[at].arcs, t);
        float after = OF_FRAME(float, w->stays[at].costs, t);
        at = OF_FRAME(int32_t, w->stays[at].sources, t);
        float before =
            t % WINDOW ? OF_FRAME(float, w->stays[at].costs, t - 1) : w->stays[at].before;
        if (t % WINDOW == 0) at = w->stays[at].earlier;
        path->scores[t] = (before + net->costs[arc] - after) / w->pruning.acoustic_scale;
        path->graph_cost += net->costs[arc];
        path->num_words += net->labels[arc].output != 0;
    }
#undef OF_FRAME
    path->acoustic_cost = removed + least - path->graph_cost;
    Word *word = path->words = malloc((path->num_words + 1) * sizeof(Word));
    if (!word) return OUT_OF_MEMORY;
    for (idx t = 0; t < frames; t++) {
        if (path->states) path->states[t] = net->arcs[path->alignment[t]].target;
        Labels labels = net->labels[path->alignment[t]];
        path->alignment[t] = labels.input;
        if (labels.output) *word++ = (Word){labels.output, t};
    }
    return 0;
}

/* For a graph without epsilons, and at least one frame. */
static int NAME(path_by_windows)(const Network *net, const Mixtures *gmm, Matrix x,
                                 const Pruning *pruning, Fixed fixed, Path *path) {
    NAME(Windows) w = {.net = net, .pruning = *pruning, .fixed = fixed};
    idx words = net->states / 64 + 1;
    w.due = calloc(words * sizeof(uint64_t) + (2 * (idx)net->states + LANES) * sizeof(float), 1);
    int opened = w.due && NAME(open_scores)(&w.scores, gmm, x);
    int status = opened ? NAME(room_for_stays)(&w, 1) : OUT_OF_MEMORY;
    float beam = pruning->beam;
    double removed = 0;
    if (!status) {
        w.stay_of = (int32_t *)(w.due + words);
        NAME(add_stay)(&w, net->start, 0, -1);
    }
    for (; !status && w.num_due; w.t += WINDOW) {
        NAME(open_window)(&w);
        while (!status && w.num_due) status = NAME(visit)(&w, NAME(next_due)(&w), beam);
        if (status) break;
        if (w.t + WINDOW >= x.rows) status = NAME(trace_stays)(&w, removed, path);
        else status = NAME(close_window)(&w, (float *)w.stay_of + net->states, &beam, &removed);
    }
    free(w.stays);
    free(w.due);
    free(w.scores.columns);
    return status;
}

#undef FOUR_FROM
#undef LANES_FROM
#undef DELAYED
#undef EACH_VECTOR
