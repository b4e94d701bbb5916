/* The state of a beam search, and the parts of it that need no vectors. twins/search.py has the
 * algorithm.
 *
 * Whether an arc is kept is hard to predict, and a wrong guess costs the processor more than the
 * arc's work. So a frame is a series of short loops without branches: each writes every item to a
 * list, and counts it only if it is kept. */
#pragma once

#include "network.h"
#include "trail.h"

enum { OUT_OF_MEMORY = -1, NEGATIVE_CYCLE = 1, TOO_WIDE };
enum { HALVINGS = 8 }; /* of the interval in which a cutoff is sought */
enum { WIDEST = 8 };   /* min_active widens the beam by at most this factor */

typedef struct {
    float acoustic_scale, beam;
    int min_active, max_active;
    float most_gain; /* in log-likelihood, that one frame is taken to give over the best token */
    const int32_t *guide; /* the pdf of each frame on an earlier path, or NULL */
    float guided_beam;
    int by_windows;
} Pruning;

/* If the guide still has a token, `lag` behind the best, a narrow beam beyond that is enough. */
INLINE Pruning with_guide(Pruning pruning, float lag) {
    if (lag < WIDEST * pruning.beam)
        pruning.beam = lag + pruning.guided_beam, pruning.min_active = 0;
    return pruning;
}

/* An arrival is a cost and an arc in one number, so that the better of two is the larger and is
 * chosen without a branch. Of equal costs the earlier arc wins, and 0 means no arrival. */
typedef uint64_t Arrival;

INLINE Arrival arrival(float cost, int32_t arc) {
    int32_t bits;
    memcpy(&bits, &cost, sizeof bits);
    return (Arrival)(uint32_t)(bits ^ (~(bits >> 31) & INT32_MAX)) << 32 |
           (uint32_t)(INT32_MAX - (int64_t)arc);
}

INLINE int32_t arc_of(Arrival arrival) { return (int32_t)(INT32_MAX - (int64_t)(uint32_t)arrival); }

/* The arcs that tokens take in one frame. */
typedef struct {
    idx count;
    int32_t *arcs, *tokens;
    float *costs; /* on arrival */
} Moves;

typedef struct {
    const Network *net;
    Moves moves;
    int32_t *scratch; /* room for an index for each move */
    int32_t *winners; /* the best move into each state that is reached */
    float *costs;     /* the cost of each of those */
    idx num_winners;
    /* By state. While the moves compete, the best Arrival; then its token's place plus one. */
    uint64_t *slots;
    /* The tokens' steps are the last of the trail. The best one's cost is about 0. */
    int32_t *states;
    idx num_tokens;
    int32_t *queues[2]; /* the places of tokens whose epsilons are yet to be followed */
    uint8_t *queued;
    float edge; /* the cutoff that made the tokens, counted from the best one's cost */
    Trail trail;
    double cost; /* the total subtracted from the tokens' costs */
} Search;

static int open_search(Search *search, const Network *net) {
    /* Lists are written past their end, and read in whole vectors. */
    idx states = net->states + 16, arcs = net->bounds[2 * (idx)net->states] + 16;
    *search = (Search){.net = net, .edge = FLT_MAX, .slots = calloc(states, sizeof(uint64_t) + 1)};
    int32_t *lists = search->states = malloc((5 * states + 4 * arcs) * sizeof(int32_t));
    if (!search->slots || !lists) return 0;
    search->queued = (uint8_t *)(search->slots + states);
    search->queues[0] = lists + states;
    search->queues[1] = lists + 2 * states;
    search->winners = lists + 3 * states;
    search->costs = (float *)(lists + 4 * states);
    lists += 5 * states;
    search->scratch = lists;
    search->moves = (Moves){0, lists + arcs, lists + 2 * arcs, (float *)(lists + 3 * arcs)};
    return 1;
}

static void close_search(Search *search) {
    free(search->slots);
    free(search->states);
    free(search->trail.steps);
}

INLINE Step *last_steps(const Search *search) {
    return search->trail.steps + search->trail.count - search->num_tokens;
}

/* How many lanes are set before the first that is not. */
INLINE int leading_lanes(i4 mask) {
#ifdef __x86_64__
    return __builtin_ctz(~__builtin_ia32_movmskps((f4)mask));
#else
    return mask[0] & (1 + (mask[1] & (1 + (mask[2] & (1 - mask[3])))));
#endif
}

/* List each token's emitting arcs, as far as its cost with the arc's stays within `limit`. */
INLINE void list_moves(Search *search, float limit) {
    const int32_t *bounds = search->net->bounds, *states = search->states;
    const float *costs = search->net->costs;
    const Step *steps = last_steps(search);
    uint64_t *slots = search->slots;
    Moves moves = search->moves;
    idx count = 0;
    for (int32_t token = 0, num_tokens = search->num_tokens; token < num_tokens; token++) {
        idx state = states[token];
        int32_t first = bounds[2 * state], end = bounds[2 * state + 1], taken;
        float before = steps[token].cost;
        slots[state] = 0;
        do {
            i4 arcs = first + (i4){0, 1, 2, 3};
            f4 after = before + *(const f4 *)(costs + first);
            *(i4 *)(moves.arcs + count) = arcs;
            *(i4 *)(moves.tokens + count) = token + (i4){0};
            *(f4 *)(moves.costs + count) = after;
            count += taken = leading_lanes((after <= limit) & (arcs < end));
            first += BUNDLE;
        } while (taken == BUNDLE);
    }
    search->moves.count = count;
}

/* Find the best move into each state, among those within `limit`, and return their number. */
INLINE idx recombine(Search *search, float limit) {
    const Arc *arcs = search->net->arcs;
    const Moves moves = search->moves;
    uint64_t *slots = search->slots;
    int32_t *near = search->scratch, *winners = search->winners;
    float *costs = search->costs;
    idx num_near = 0, count = 0;
    for (idx move = 0; move < moves.count; move++) {
        near[num_near] = move;
        num_near += moves.costs[move] <= limit;
    }
    for (idx i = 0; i < num_near; i++) {
        int32_t arc = moves.arcs[near[i]];
        Arrival old = slots[arcs[arc].target], new = arrival(moves.costs[near[i]], arc);
        slots[arcs[arc].target] = MAX(old, new);
    }
    for (idx i = 0; i < num_near; i++) {
        int32_t move = winners[count] = near[i], arc = moves.arcs[move];
        costs[count] = moves.costs[move];
        count += arc_of(slots[arcs[arc].target]) == arc;
    }
    return search->num_winners = count;
}

/* Make tokens of the winners within `limit`, subtract `best` from their costs, and record their
 * steps. */
INLINE int keep_survivors(Search *search, float best, float limit) {
    Trail *trail = &search->trail;
    if (!make_room(trail, search->num_tokens, search->num_winners)) return OUT_OF_MEMORY;
    const Arc *arcs = search->net->arcs;
    const Moves moves = search->moves;
    const int32_t *winners = search->winners, earlier = trail->count - search->num_tokens;
    int32_t *states = search->states;
    uint64_t *slots = search->slots;
    Step *steps = trail->steps + trail->count;
    idx count = 0;
    for (idx i = 0, num_winners = search->num_winners; i < num_winners; i++) {
        int32_t move = winners[i], arc = moves.arcs[move], state = states[count] = arcs[arc].target;
        float cost = moves.costs[move];
        steps[count] = (Step){arc, earlier + moves.tokens[move], cost - best};
        idx is_kept = cost <= limit;
        count += is_kept;
        slots[state] = count & -is_kept;
    }
    trail->count += search->num_tokens = count;
    search->edge = limit - best;
    search->cost += best;
    return 0;
}

/* Follow epsilon arcs, in rounds, while costs improve and stay within the edge. */
static int follow_epsilons(Search *search) {
    const Network *net = search->net;
    const int32_t *bounds = net->bounds;
    int32_t *states = search->states, *queue = search->queues[0], *next = search->queues[1];
    uint64_t *slots = search->slots;
    Step *steps = last_steps(search);
    idx waiting = 0;
    for (idx token = 0, num_tokens = search->num_tokens; token < num_tokens; token++) {
        idx state = states[token];
        int32_t first = bounds[2 * state + 1];
        queue[waiting] = token;
        waiting += (first < bounds[2 * state + 2]) &
                   (steps[token].cost + net->costs[first] <= search->edge);
    }
    for (idx round = 0; waiting; round++) {
        if (round > search->num_tokens)
            return NEGATIVE_CYCLE; /* only a cycle makes a path this long */
        idx count = waiting;
        waiting = 0;
        for (idx i = 0; i < count; i++) search->queued[queue[i]] = 0;
        for (idx i = 0; i < count; i++) {
            idx token = queue[i], state = states[token];
            int32_t first = bounds[2 * state + 1], end = bounds[2 * state + 2];
            if (!make_room(&search->trail, search->num_tokens, end - first)) return OUT_OF_MEMORY;
            steps = last_steps(search);
            int32_t previous = steps + token - search->trail.steps;
            float before = steps[token].cost;
            for (int32_t a = first; a < end && before + net->costs[a] <= search->edge; a++) {
                idx target = net->arcs[a].target, place = (idx)slots[target] - 1;
                float cost = before + net->costs[a];
                if (place < 0) {
                    states[place = search->num_tokens++] = target;
                    slots[target] = search->num_tokens;
                    search->trail.count++;
                } else if (cost >= steps[place].cost) continue;
                steps[place] = (Step){a, previous, cost};
                next[waiting] = place;
                int is_due =
                    !search->queued[place] & (bounds[2 * target + 1] < bounds[2 * target + 2]);
                search->queued[place] |= is_due;
                waiting += is_due;
            }
        }
        int32_t *done = queue;
        queue = next, next = done;
    }
    return 0;
}

/* The least cost among the moves through a pdf; infinity if there is none. */
INLINE float cost_through(const Search *search, int32_t pdf) {
    const Moves moves = search->moves;
    float least = INFINITY;
    for (idx move = 0; move < moves.count; move++) {
        const float choices[2] = {INFINITY, moves.costs[move]};
        least = MIN(choices[search->net->arcs[moves.arcs[move]].pdf == pdf], least);
    }
    return least;
}

/* Put a token on the start state, and on all that its epsilons reach. */
static int start_search(Search *search) {
    if (!make_room(&search->trail, 0, 1)) return OUT_OF_MEMORY;
    search->trail.steps[search->trail.count++] = (Step){NO_STEP, NO_STEP, 0};
    search->states[0] = search->net->start;
    search->slots[search->net->start] = search->num_tokens = 1;
    return follow_epsilons(search);
}

typedef struct {
    int32_t word, frame;
} Word;

typedef struct {
    int32_t *alignment; /* the caller's, with room for every frame */
    float *scores;      /* the same: each frame's best cost, until trace_back replaces it */
    int32_t *states;    /* the same, or NULL */
    Word *words;        /* to be released with free; NULL if no path was found */
    idx num_words;
    int complete;
    double graph_cost, acoustic_cost;
} Path;

/* Trace back from the best token in a final state, or the best of all if none is final. */
static int trace_back(const Search *search, idx frames, float acoustic_scale, Path *path) {
    const Network *net = search->net;
    const int32_t *states = search->states;
    const Step *steps = search->trail.steps, *tokens = last_steps(search);
    for (idx i = 0; i < search->num_tokens; i++)
        path->complete |= net->finals[states[i]] < INFINITY;
    idx best = 0;
    double least = INFINITY;
    for (idx i = 0; i < search->num_tokens; i++) {
        double cost = tokens[i].cost + (path->complete ? (double)net->finals[states[i]] : 0);
        if (cost < least) least = cost, best = i;
    }

    idx last = search->trail.count - search->num_tokens + best, length = 0;
    for (idx at = last; steps[at].arc != NO_STEP; at = steps[at].previous) {
        if (++length > search->trail.count)
            return NEGATIVE_CYCLE; /* a cycle that rounding made negative */
        path->num_words += net->labels[steps[at].arc].output != 0;
        path->graph_cost += net->costs[steps[at].arc];
    }
    path->acoustic_cost = search->cost + tokens[best].cost - path->graph_cost;
    if (path->complete) path->graph_cost += net->finals[states[best]];

    if (!(path->words = malloc((path->num_words + 1) * sizeof(Word)))) return OUT_OF_MEMORY;
    idx t = frames, word = path->num_words;
    for (idx at = last; steps[at].arc != NO_STEP; at = steps[at].previous) {
        Labels labels = net->labels[steps[at].arc];
        if (labels.input) {
            path->alignment[--t] = labels.input;
            if (path->states) path->states[t] = net->arcs[steps[at].arc].target;
            float before = steps[steps[at].previous].cost + net->costs[steps[at].arc];
            path->scores[t] = (before - (steps[at].cost + path->scores[t])) / acoustic_scale;
        }
        if (labels.output) path->words[--word] = (Word){labels.output, t};
    }
    return 0;
}
