/* The search's loop over frames. Included once for each instruction set; twins/search.py has the
 * algorithm. */

#include "on_demand.h"

/* Pass every token along its emitting arcs, unless its cost with the arc's is beyond `limit`. The
 * log-likelihoods are those in `ready` or, if that is NULL, `scores`. */
INLINE void NAME(emit)(Search *search, NAME(Scores) *scores, const float *ready, idx t,
                       float acoustic_scale, float limit) {
    const int32_t *bounds = search->net->bounds;
    const Arc *arcs = search->net->arcs;
    Slot *slots = search->slots;
    int32_t *reached = search->reached;
    idx count = 0;
    for (const Token *token = search->tokens, *last = token + search->num_tokens; token < last;
         token++) {
        float before = token->cost;
        if (token + AHEAD < last) __builtin_prefetch(arcs + bounds[2 * (idx)token[AHEAD].state]);
        for (idx a = bounds[2 * (idx)token->state], end = bounds[2 * (idx)token->state + 1];
             a < end; a++) {
            Arc arc = arcs[a];
            if (before + arc.cost > limit) continue;
            float score = ready ? ready[arc.pdf] : NAME(score_of)(scores, arc.pdf, t);
            Arrival old = slots[arc.target].best,
                    new = arrival(before + arc.cost - acoustic_scale * score, a);
            slots[arc.target].best = MAX(old, new);
            reached[count] = arc.target;
            count += !old;
        }
    }
    search->num_reached = count;
}

/* How many of the costs, which are padded with infinity to whole vectors, are within `limit`. */
INLINE idx NAME(count_within)(const float *costs, idx count, float limit) {
    vi within = {0};
    for (idx i = 0; i < count; i += LANES) within -= VF(costs + i) <= limit;
    return (idx)NAME(hsum)(__builtin_convertvector(within, vf));
}

/* The cost beyond which arrivals are dropped. */
static float NAME(cutoff)(const float *costs, idx count, float best, const Pruning *pruning) {
    float low = best, high = MIN(best + pruning->beam, FLT_MAX);
    idx within = NAME(count_within)(costs, count, high);
    int too_many = within > pruning->max_active;
    if (!too_many && within >= pruning->min_active) return high;
    if (!too_many) {
        low = high;
        high = MIN(best + WIDEST * pruning->beam, FLT_MAX);
        if (count <= pruning->min_active) return high;
    }
    idx most = too_many ? pruning->max_active : pruning->min_active - 1;
    for (int halving = 0; halving < HALVINGS; halving++) {
        float middle = 0.5f * low + 0.5f * high;
        int over = NAME(count_within)(costs, count, middle) > most;
        low = over ? low : middle;
        high = over ? middle : high;
    }
    return too_many ? low : high;
}

/* End frame t: prune the arrivals, follow epsilons, and make the next tokens. */
static int NAME(end_frame)(Search *search, Pruning pruning, idx t, int is_last, float *best_cost) {
    float *costs = search->costs;
    Arrival top = 0;
    for (idx i = 0; i < search->num_reached; i++) {
        Arrival arrived = search->slots[search->reached[i]].best;
        costs[i] = cost_of(arrived);
        top = MAX(top, arrived);
    }
    VF(costs + search->num_reached) = NAME(splat)(INFINITY);
    float best = *best_cost = cost_of(top);
    float lag = pruning.guide ? cost_through(search, pruning.guide[t]) - best : INFINITY;
    if (lag < WIDEST * pruning.beam) { /* the guide still has a token */
        pruning.beam = lag + pruning.guided_beam;
        pruning.min_active = 0;
    }
    float limit = is_last ? FLT_MAX : NAME(cutoff)(costs, search->num_reached, best, &pruning);
    search->edge = limit - best;
    int status = search->net->epsilons ? follow_epsilons(search, limit) : 0;
    return status ? status : keep_survivors(search, best, limit, t);
}

/* The best path for x, which holds features for `gmm` or, if that is NULL, log-likelihoods by pdf.
 */
static int NAME(best_path)(const Network *net, const Mixtures *gmm, Matrix x,
                           const Pruning *pruning, Fixed fixed, Path *path) {
    Search search;
    NAME(Scores) scores = {0};
    int opened = open_search(&search, net) && (!gmm || NAME(open_scores)(&scores, gmm, x));
    int status = opened ? start_search(&search) : OUT_OF_MEMORY;
    for (idx t = 0; t < x.rows && !status && search.num_tokens; t++) {
        const float *ready = gmm ? NULL : x.data + t * x.step;
        if (fixed.frames && fixed.frames[t]) ready = fixed.scores;
        if (gmm && t % SPAN == 0) NAME(fill_columns)(&scores, t);
        int is_last = t == x.rows - 1;
        float scale = pruning->acoustic_scale;
        float limit = is_last ? INFINITY : search.edge + scale * pruning->most_gain;
        for (;; limit = INFINITY) { /* a second time if the limit left no arc */
            if (ready) NAME(emit)(&search, NULL, ready, t, scale, limit);
            else NAME(emit)(&search, &scores, NULL, t, scale, limit);
            if (search.num_reached || !(limit < INFINITY)) break;
        }
        status = NAME(end_frame)(&search, *pruning, t, is_last, path->scores + t);
    }
    if (!status && search.num_tokens)
        status = trace_back(&search, x.rows, pruning->acoustic_scale, path);
    close_search(&search);
    free(scores.columns);
    return status;
}

/* The log-likelihood of each frame of x under its own pdf. */
static int NAME(score_path)(const Mixtures *gmm, Matrix x, const int32_t *pdfs, float *out) {
    NAME(Scores) scores;
    if (!NAME(open_scores)(&scores, gmm, x)) return OUT_OF_MEMORY;
    for (idx t = 0; t < x.rows; t++) {
        if (t % SPAN == 0) NAME(fill_columns)(&scores, t);
        out[t] = NAME(score_of)(&scores, pdfs[t], t);
    }
    free(scores.columns);
    return 0;
}

#undef WINDOW
#undef VECTORS
#undef SPAN
#undef STRIDE
