/* A graph laid out for the search: checked once, with pdfs in place of transition-ids. */
#pragma once

#include "common.h"

typedef struct {
    int32_t input, output;
    float cost;
    int32_t target;
} GraphArc; /* OpenFst's layout */
typedef struct {
    int32_t pdf, target; /* an epsilon has pdf -1 */
} Arc;
typedef struct {
    int32_t input, output;
} Labels;

enum { BUNDLE = 4 }; /* arcs that the search takes at once, so it reads and writes past the last */

/* State s owns the emitting arcs from bounds[2s], and then epsilons from bounds[2s + 1] to
 * bounds[2s + 2]. Both kinds are in order of cost, so those within a limit come first. */
typedef struct {
    int32_t start, states, pdfs, epsilons;
    int32_t *bounds;
    float *finals;
    Arc *arcs;
    float *costs;   /* of each arc */
    Labels *labels; /* the same */
} Network;

/* Whether every arc has a target below `states` and an input below `ids` that maps to a pdf. */
static int arcs_are_valid(const GraphArc *arcs, idx count, idx states, const int32_t *pdf_of,
                          idx ids, idx pdfs) {
    for (idx a = 0; a < count; a++) {
        if ((uint32_t)arcs[a].target >= states || (uint32_t)arcs[a].input >= ids) return 0;
        if (arcs[a].input && (uint32_t)pdf_of[arcs[a].input] >= pdfs) return 0;
    }
    return 1;
}

/* Shell's sort of some arcs' indices, by cost. It is quick for the usual two or three. */
static void sort_by_cost(int32_t *indices, idx count, const GraphArc *arcs) {
    for (idx gap = count; gap > 1;) {
        gap = gap / 3 + 1;
        for (idx i = gap; i < count; i++) {
            int32_t own = indices[i];
            idx at = i;
            for (; at >= gap; at -= gap) {
                int32_t other = indices[at - gap];
                float excess = arcs[other].cost - arcs[own].cost;
                if (!(excess > 0 || (excess == 0 && other > own))) break;
                indices[at] = other;
            }
            indices[at] = own;
        }
    }
}

/* One block of memory, to be released with free; NULL if out of memory. */
static Network *make_network(int32_t start, idx states, const int32_t *offsets,
                             const GraphArc *arcs, const float *finals, const int32_t *pdf_of,
                             idx pdfs) {
    idx count = offsets[states], most = 0;
    for (idx state = 0; state < states; state++)
        most = MAX(most, offsets[state + 1] - offsets[state]);
    Network *net = malloc(sizeof(Network) + count * (sizeof(Arc) + sizeof(Labels)) +
                          (count + BUNDLE + 3 * states + 1 + most) * sizeof(int32_t));
    if (!net) return NULL;
    *net = (Network){.start = start, .states = states, .pdfs = pdfs, .arcs = (Arc *)(net + 1)};
    net->labels = (Labels *)(net->arcs + count);
    net->costs = (float *)(net->labels + count);
    net->finals = net->costs + count + BUNDLE;
    net->bounds = (int32_t *)(net->finals + states);
    memset(net->costs + count, 0, BUNDLE * sizeof(float));
    memcpy(net->finals, finals, states * sizeof(float));

    int32_t placed = 0, *chosen = net->bounds + 2 * states + 1;
    for (idx state = 0; state < states; state++) {
        for (int epsilons = 0; epsilons < 2; epsilons++) {
            net->bounds[2 * state + epsilons] = placed;
            if (placed == offsets[state + 1]) continue;
            idx size = 0;
            for (int32_t a = offsets[state]; a < offsets[state + 1]; a++)
                if ((arcs[a].input == 0) == epsilons) chosen[size++] = a;
            sort_by_cost(chosen, size, arcs);
            for (idx i = 0; i < size; i++, placed++) {
                GraphArc arc = arcs[chosen[i]];
                net->arcs[placed] = (Arc){epsilons ? -1 : pdf_of[arc.input], arc.target};
                net->costs[placed] = arc.cost;
                net->labels[placed] = (Labels){arc.input, arc.output};
            }
            net->epsilons += epsilons * size;
        }
    }
    net->bounds[2 * states] = placed;
    return net;
}
