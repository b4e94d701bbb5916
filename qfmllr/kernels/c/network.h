/* A graph laid out for the search: checked once, with pdfs in place of transition-ids. */
#pragma once

#include "common.h"

typedef struct {
    int32_t input, output;
    float cost;
    int32_t target;
} GraphArc; /* OpenFst's layout */
typedef struct {
    int32_t source, target, pdf;
    float cost;
} Arc; /* an epsilon has pdf -1 */
typedef struct {
    int32_t input, output;
} Labels;

/* State s owns the emitting arcs from bounds[2s], and then epsilons from bounds[2s + 1] to
 * bounds[2s + 2]. */
typedef struct {
    int32_t start, states, pdfs, epsilons;
    int32_t *bounds;
    float *finals;
    Arc *arcs;
    Labels *labels; /* of each arc */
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

/* One block of memory, to be released with free; NULL if out of memory. */
static Network *make_network(int32_t start, idx states, const int32_t *offsets,
                             const GraphArc *arcs, const float *finals, const int32_t *pdf_of,
                             idx pdfs) {
    idx count = offsets[states];
    Network *net = malloc(sizeof(Network) + count * (sizeof(Arc) + sizeof(Labels)) +
                          (3 * states + 1) * sizeof(int32_t));
    if (!net) return NULL;
    *net = (Network){.start = start, .states = states, .pdfs = pdfs, .arcs = (Arc *)(net + 1)};
    net->labels = (Labels *)(net->arcs + count);
    net->finals = (float *)(net->labels + count);
    net->bounds = (int32_t *)(net->finals + states);
    memcpy(net->finals, finals, states * sizeof(float));

    int32_t placed = 0;
    for (idx state = 0; state < states; state++) {
        for (int epsilons = 0; epsilons < 2; epsilons++) {
            net->bounds[2 * state + epsilons] = placed;
            if (placed == offsets[state + 1]) continue;
            for (const GraphArc *arc = arcs + offsets[state]; arc < arcs + offsets[state + 1];
                 arc++) {
                if ((arc->input == 0) != epsilons) continue;
                net->arcs[placed] =
                    (Arc){state, arc->target, epsilons ? -1 : pdf_of[arc->input], arc->cost};
                net->labels[placed++] = (Labels){arc->input, arc->output};
                net->epsilons += epsilons;
            }
        }
    }
    net->bounds[2 * states] = placed;
    return net;
}
