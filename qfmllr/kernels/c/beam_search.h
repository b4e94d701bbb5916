/* The search's loop over frames. Included once for each instruction set; twins/search.py has the
 * algorithm. */

#include "on_demand.h"

/* Subtract the scaled log-likelihoods from the moves' costs. They are those in `ready` or, if that
 * is NULL, `scores`. */
INLINE void NAME(score_moves)(Search *search, NAME(Scores) *scores, const float *ready, idx t,
                              float acoustic_scale) {
    const Arc *arcs = search->net->arcs;
    const Moves moves = search->moves;
    for (idx move = 0; move < moves.count; move++) {
        idx pdf = arcs[moves.arcs[move]].pdf;
        moves.costs[move] -= acoustic_scale * (ready ? ready[pdf] : NAME(score_of)(scores, pdf, t));
    }
}

/* The least of the costs, which are padded with infinity to whole vectors. */
INLINE float NAME(least)(const float *costs, idx count) {
    vf least = NAME(splat)(INFINITY);
    for (idx i = 0; i < count; i += LANES) least = NAME(vmin)(VF(costs + i), least);
    return -NAME(hmax)(-least);
}

/* How many of such costs are within `limit`. */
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

/* End frame t: prune the moves, make the next tokens, and follow epsilons. */
INLINE int NAME(end_frame)(Search *search, Pruning pruning, idx t, int is_last, float *best_cost) {
    const Moves moves = search->moves;
    VF(moves.costs + moves.count) = NAME(splat)(INFINITY);
    float best = *best_cost = NAME(least)(moves.costs, moves.count);
    if (pruning.guide) pruning = with_guide(pruning, cost_through(search, pruning.guide[t]) - best);
    /* Moves beyond the beam matter only if too few lie within it. Most states have two moves. */
    float limit = is_last ? FLT_MAX : MIN(best + pruning.beam, FLT_MAX);
    if ((pruning.min_active &&
         NAME(count_within)(moves.costs, moves.count, limit) < 2 * pruning.min_active) ||
        recombine(search, limit) < pruning.min_active)
        recombine(search, FLT_MAX);
    if (!is_last && (pruning.min_active || search->num_winners > pruning.max_active)) {
        VF(search->costs + search->num_winners) = NAME(splat)(INFINITY);
        limit = NAME(cutoff)(search->costs, search->num_winners, best, &pruning);
    }
    int status = keep_survivors(search, best, limit);
    return status || !search->net->epsilons ? status : follow_epsilons(search);
}

#include "by_windows.h"

/* The best path for x, which holds features for `gmm` or, if that is NULL, log-likelihoods by pdf.
 */
static int NAME(best_path)(const Network *net, const Mixtures *gmm, Matrix x,
                           const Pruning *pruning, Fixed fixed, Path *path) {
    if (pruning->by_windows && gmm && x.rows && !net->epsilons) {
        int status = NAME(path_by_windows)(net, gmm, x, pruning, fixed, path);
        if (status != TOO_WIDE) return status;
    }
    Search search;
    NAME(Scores) scores = {0};
    int opened = open_search(&search, net) && (!gmm || NAME(open_scores)(&scores, gmm, x));
    int status = opened ? start_search(&search) : OUT_OF_MEMORY;
    for (idx t = 0; t < x.rows && !status && search.num_tokens; t++) {
        const float *ready = gmm ? NULL : x.data + t * x.step;
        if (fixed.frames && fixed.frames[t]) ready = fixed.scores;
        if (gmm && t % SPAN == 0) NAME(fill_columns)(&scores, t, WINDOW);
        int is_last = t == x.rows - 1;
        float scale = pruning->acoustic_scale;
        float limit = is_last ? INFINITY : search.edge + scale * pruning->most_gain;
        list_moves(&search, limit);
        if (!search.moves.count) list_moves(&search, INFINITY);
        NAME(score_moves)(&search, &scores, ready, t, scale);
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
        if (t % SPAN == 0) NAME(fill_columns)(&scores, t, WINDOW);
        out[t] = NAME(score_of)(&scores, pdfs[t], t);
    }
    free(scores.columns);
    return 0;
}

#undef WINDOW
#undef VECTORS
#undef SPAN
#undef STRIDE
