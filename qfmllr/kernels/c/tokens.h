/* The state of a beam search, and the parts of it that need no vectors. twins/search.py has the
 * algorithm. */
#pragma once

#include "network.h"
#include "trail.h"

enum { OUT_OF_MEMORY = -1, NEGATIVE_CYCLE = 1 };
enum { HALVINGS = 8 }; /* of the interval in which a cutoff is sought */
enum { WIDEST = 8 };   /* min_active widens the beam by at most this factor */
enum { AHEAD = 6 };    /* tokens; the arcs of a large graph are prefetched this far ahead */

typedef struct {
    float acoustic_scale, beam;
    int min_active, max_active;
    float most_gain; /* in log-likelihood, that one frame is taken to give over the best token */
    const int32_t *guide; /* the pdf of each frame on an earlier path, or NULL */
    float guided_beam;
} Pruning;
typedef struct {
    int32_t state;
    float cost;
} Token;

/* An arrival is a cost and an arc in one number, so that the better of two is the larger and is
 * chosen without a branch. Of equal costs the earlier arc wins, and 0 means no arrival. */
typedef uint64_t Arrival;

INLINE Arrival arrival(float cost, int32_t arc) {
    int32_t bits;
    memcpy(&bits, &cost, sizeof bits);
    return (Arrival)(uint32_t)(bits ^ (~(bits >> 31) & INT32_MAX)) << 32 |
           (uint32_t)(INT32_MAX - (int64_t)arc);
}

INLINE float cost_of(Arrival arrival) {
    int32_t bits = (int32_t)(arrival >> 32);
    float cost;
    bits ^= ~(bits >> 31) & INT32_MAX;
    memcpy(&cost, &bits, sizeof cost);
    return cost;
}

INLINE int32_t arc_of(Arrival arrival) { return (int32_t)(INT32_MAX - (int64_t)(uint32_t)arrival); }

/* What a state holds: its best arrival in this frame, and its token's place in even and odd frames.
 */
typedef struct {
    Arrival best;
    int32_t place[2];
} Slot;

typedef struct {
    const Network *net;
    Slot *slots;
    int32_t *reached; /* the states with an arrival in this frame */
    float *costs;     /* the cost of each of those */
    idx num_reached;
    Token *tokens; /* the survivors, whose steps are the last of the trail; the best one's cost is
                      about 0 */
    idx num_tokens;
    int32_t *queues[2]; /* states whose epsilons are yet to be followed */
    uint8_t *queued;
    float edge; /* the cutoff that made the tokens, counted from the best one's cost */
    Trail trail;
    double cost; /* the total subtracted from the tokens' costs */
} Search;

static int open_search(Search *search, const Network *net) {
    idx room =
        net->states + 16; /* lists are written one past their end, and read in whole vectors */
    *search = (Search){.net = net, .edge = INFINITY, .slots = calloc(room, sizeof(Slot) + 1)};
    search->tokens = malloc(room * (sizeof(Token) + 4 * sizeof(int32_t)));
    if (!search->slots || !search->tokens) return 0;
    search->queued = (uint8_t *)(search->slots + room);
    search->reached = (int32_t *)(search->tokens + room);
    search->queues[0] = search->reached + room;
    search->queues[1] = search->reached + 2 * room;
    search->costs = (float *)(search->reached + 3 * room);
    return 1;
}

static void close_search(Search *search) {
    free(search->slots);
    free(search->tokens);
    free(search->trail.steps);
}

/* Forget the arrivals beyond `limit`. In a decoding graph that is most of them. */
INLINE void drop_arrivals(Search *search, float limit) {
    int32_t *reached = search->reached;
    idx count = 0;
    for (idx i = 0; i < search->num_reached; i++) {
        int32_t state = reached[count] = reached[i];
        int is_kept = search->costs[i] <= limit;
        search->slots[state].best &= -(Arrival)is_kept;
        count += is_kept;
    }
    search->num_reached = count;
}

/* Follow epsilon arcs, in rounds, while costs improve and stay within `limit`. */
static int follow_epsilons(Search *search, float limit) {
    const Network *net = search->net;
    Slot *slots = search->slots;
    idx waiting = 0;
    drop_arrivals(search, limit);
    for (idx i = 0; i < search->num_reached; i++) {
        idx state = search->queues[0][waiting] = search->reached[i];
        waiting += net->bounds[2 * state + 1] < net->bounds[2 * state + 2];
    }
    for (idx round = 0; waiting; round++) {
        if (round > search->num_reached)
            return NEGATIVE_CYCLE; /* only a cycle makes a path this long */
        const int32_t *queue = search->queues[round % 2];
        int32_t *next = search->queues[1 - round % 2];
        idx count = waiting;
        waiting = 0;
        for (idx i = 0; i < count; i++) search->queued[queue[i]] = 0;
        for (idx i = 0; i < count; i++) {
            idx state = queue[i];
            float before = cost_of(slots[state].best);
            for (int32_t a = net->bounds[2 * state + 1]; a < net->bounds[2 * state + 2]; a++) {
                int32_t target = net->arcs[a].target;
                float cost = before + net->arcs[a].cost;
                if (!(cost <= limit) || (slots[target].best && cost >= cost_of(slots[target].best)))
                    continue;
                if (!slots[target].best) search->reached[search->num_reached++] = target;
                slots[target].best = arrival(cost, a);
                if (!search->queued[target]) next[waiting++] = target;
                search->queued[target] = 1;
            }
        }
    }
    return 0;
}

/* Make tokens of the arrivals within `limit`, subtract `best` from their costs, and record their
 * steps. t is -1 at the start. */
INLINE int keep_survivors(Search *search, float best, float limit, idx t) {
    Trail *trail = &search->trail;
    if (trail->count + search->num_reached > trail->room &&
        !extend_trail(trail, search->num_tokens, search->num_reached))
        return OUT_OF_MEMORY;
    Slot *slots = search->slots;
    Token *tokens = search->tokens;
    Step *steps = trail->steps + trail->count;
    idx count = 0, now = t & 1;
    for (idx i = 0; i < search->num_reached; i++) {
        int32_t state = search->reached[i];
        Arrival arrived = slots[state].best;
        tokens[count] = (Token){state, cost_of(arrived) - best};
        steps[count].arc = arc_of(arrived);
        steps[count].cost = tokens[count].cost;
        slots[state].best = 0;
        slots[state].place[now] = count;
        count += cost_of(arrived) <= limit;
    }
    idx these = trail->count, earlier = trail->count - search->num_tokens;
    for (idx i = 0; i < count; i++) {
        if (steps[i].arc == NO_STEP) {
            steps[i].previous = NO_STEP;
            continue;
        }
        const Arc *arc = search->net->arcs + steps[i].arc;
        const int32_t *place = slots[arc->source].place;
        steps[i].previous = arc->pdf < 0 ? these + place[now] : earlier + place[1 - now];
    }
    trail->count += search->num_tokens = count;
    search->cost += best;
    return 0;
}

/* The least cost among this frame's arrivals through a pdf; infinity if there is none. */
INLINE float cost_through(const Search *search, int32_t pdf) {
    Arrival top = 0;
    for (idx i = 0; i < search->num_reached; i++) {
        Arrival arrived = search->slots[search->reached[i]].best;
        top = MAX(top, arrived & -(Arrival)(search->net->arcs[arc_of(arrived)].pdf == pdf));
    }
    return top ? cost_of(top) : INFINITY;
}

/* Put a token on the start state, and on all that its epsilons reach. */
static int start_search(Search *search) {
    search->slots[search->net->start].best = arrival(0, NO_STEP);
    search->reached[0] = search->net->start;
    search->costs[0] = 0;
    search->num_reached = 1;
    int status = follow_epsilons(search, FLT_MAX);
    return status ? status : keep_survivors(search, 0, FLT_MAX, -1);
}

typedef struct {
    int32_t word, frame;
} Word;

typedef struct {
    int32_t *alignment; /* the caller's, with room for every frame */
    float *scores;      /* the same: each frame's best cost, until trace_back replaces it */
    Word *words;        /* to be released with free; NULL if no path was found */
    idx num_words;
    int complete;
    double graph_cost, acoustic_cost;
} Path;

/* Trace back from the best token in a final state, or the best of all if none is final. */
static int trace_back(const Search *search, idx frames, float acoustic_scale, Path *path) {
    const Network *net = search->net;
    const Token *tokens = search->tokens;
    const Step *steps = search->trail.steps;
    for (idx i = 0; i < search->num_tokens; i++)
        path->complete |= net->finals[tokens[i].state] < INFINITY;
    idx best = 0;
    double least = INFINITY;
    for (idx i = 0; i < search->num_tokens; i++) {
        double cost = tokens[i].cost + (path->complete ? (double)net->finals[tokens[i].state] : 0);
        if (cost < least) least = cost, best = i;
    }

    idx last = search->trail.count - search->num_tokens + best, length = 0;
    for (idx at = last; steps[at].arc != NO_STEP; at = steps[at].previous) {
        if (++length > search->trail.count)
            return NEGATIVE_CYCLE; /* a cycle that rounding made negative */
        path->num_words += net->labels[steps[at].arc].output != 0;
        path->graph_cost += net->arcs[steps[at].arc].cost;
    }
    path->acoustic_cost = search->cost + tokens[best].cost - path->graph_cost;
    if (path->complete) path->graph_cost += net->finals[tokens[best].state];

    if (!(path->words = malloc((path->num_words + 1) * sizeof(Word)))) return OUT_OF_MEMORY;
    idx t = frames, word = path->num_words;
    for (idx at = last; steps[at].arc != NO_STEP; at = steps[at].previous) {
        Labels labels = net->labels[steps[at].arc];
        if (labels.input) {
            path->alignment[--t] = labels.input;
            float before = steps[steps[at].previous].cost + net->arcs[steps[at].arc].cost;
            path->scores[t] = (before - (steps[at].cost + path->scores[t])) / acoustic_scale;
        }
        if (labels.output) path->words[--word] = (Word){labels.output, t};
    }
    return 0;
}
