/* Transcript graphs. twins/transcript.py defines them, and explains the terms used here.
 *
 * A call looks at a small part of a large lexicon, tree and model, so their indices are checked as
 * they are used, not beforehand.
 */

#include "module.h"

#include "lists.h"

enum { PAUSE = INT32_MAX, MAX_WIDTH = 15, MAX_EPSILON_STEPS = 100000, SORTED_FROM = 16 };
enum { LEAF, SPLIT, TABLE, PDF_CLASS = -1, NOWHERE = -1 };
enum { EPSILON_CYCLE = -1, BAD_INDEX = -2 }; /* failures; a positive one is a phone with no HMM */

typedef struct {
    int32_t input, output;
    float cost;
    int32_t target;
} Arc;
typedef struct {
    const int32_t *offsets;
    const Arc *arcs;
    const float *finals;
    idx num_states, num_arcs;
} Graph;
typedef struct {
    Integers offsets;
    LIST(Arc) arcs;
    LIST(float) finals;
} NewGraph;
typedef struct {
    const Arc *begin, *end;
} Arcs;

typedef struct {
    int32_t kind, key, first, last;
} Node;
typedef struct {
    int width, central;
    Array nodes, children, questions;
} Tree;

typedef struct {
    int32_t state, forward_class, loop_class, index, loop_index;
} Move;
typedef struct {
    int32_t phone, state, loop_pdf, first_id;
} Tuple;
typedef struct {
    Array topology_of, moves, follows, pdf_offsets, tuples, costs;
} Hmms;

static idx checked(Pool *pool, idx index, idx limit) {
    if ((size_t)index >= (size_t)limit) fail(pool, BAD_INDEX);
    return index;
}

static Arcs arcs_of(Pool *pool, const Graph *graph, idx state) {
    idx end = checked(pool, graph->offsets[checked(pool, state, graph->num_states) + 1],
                      graph->num_arcs + 1);
    return (Arcs){graph->arcs + checked(pool, graph->offsets[state], end + 1), graph->arcs + end};
}

/* The arcs appended since the last call become the next state's. */
static void close_state(Pool *pool, NewGraph *graph, float final) {
    if (!graph->offsets.size) APPEND(pool, graph->offsets, 0);
    APPEND(pool, graph->offsets, graph->arcs.size);
    APPEND(pool, graph->finals, final);
}

/* ---- The phone graph of some words under L.fst ---- */

/* A range that holds all arcs with this output. Long lists are sorted; short ones are given whole.
 */
static Arcs around_output(Arcs arcs, int32_t output) {
    if (arcs.end - arcs.begin < SORTED_FROM) return arcs;
    const Arc *low = arcs.begin, *high = arcs.end;
    while (low < high) {
        const Arc *middle = low + (high - low) / 2;
        if (middle->output < output) low = middle + 1;
        else high = middle;
    }
    while (high < arcs.end && high->output == output) high++;
    return (Arcs){low, high};
}

static void compose(Pool *pool, const Graph *lexicon, int32_t start, Array words, int32_t silence,
                    NewGraph *out) {
    Numbering places = {0}; /* (words output, state of the lexicon) */
    number_of(pool, &places, (int32_t[]){0, start}, 2);
    for (int32_t place = 0; place < places.keys.size; place++) {
        int32_t done = key_of(&places, place)[0], state = key_of(&places, place)[1];
        Arcs own = arcs_of(pool, lexicon, state), wordless = around_output(own, 0);
        idx silences = 0;
        for (const Arc *arc = wordless.begin; arc < wordless.end; arc++)
            silences += !arc->output && arc->input == silence;
        for (const Arc *arc = wordless.begin; arc < wordless.end; arc++) {
            if (arc->output) continue;
            float final = lexicon->finals[checked(pool, arc->target, lexicon->num_states)];
            int pauses = silences == 1 && arc->input == silence && final < INFINITY;
            int32_t target = number_of(pool, &places, (int32_t[]){done, arc->target}, 2);
            APPEND(pool, out->arcs, {arc->input, pauses ? PAUSE : 0, arc->cost, target});
        }
        if (done < words.shape[0]) {
            int32_t word = ((const int32_t *)words.data)[done];
            Arcs spoken = around_output(own, word);
            for (const Arc *arc = spoken.begin; arc < spoken.end; arc++) {
                if (arc->output != word) continue;
                int32_t target = number_of(pool, &places, (int32_t[]){done + 1, arc->target}, 2);
                APPEND(pool, out->arcs, {arc->input, done + 1, arc->cost, target});
            }
        }
        close_state(pool, out, done == words.shape[0] ? lexicon->finals[state] : INFINITY);
    }
}

/* ---- Steps: the arcs of a phone graph, without epsilons ---- */

typedef struct {
    int32_t state, label;
    float cost;
} Reached;
typedef struct {
    LIST(Reached) reached;
    Integers pending;
} Closure;

/* The states that epsilons lead to from `state`, with the least cost and the last label on the way.
 */
static void follow_epsilons(Pool *pool, const Graph *phones, int32_t state, Closure *closure) {
    closure->reached.size = closure->pending.size = 0;
    APPEND(pool, closure->reached, {state, 0, 0});
    APPEND(pool, closure->pending, 0);
    for (idx count = 0; count < closure->pending.size; count++) {
        if (count == MAX_EPSILON_STEPS) fail(pool, EPSILON_CYCLE);
        idx source = closure->pending.at[count];
        Arcs own = arcs_of(pool, phones, closure->reached.at[source].state);
        for (const Arc *arc = own.begin; arc < own.end; arc++) {
            Reached from = closure->reached.at[source];
            Reached next = {arc->target, arc->output ? arc->output : from.label,
                            from.cost + arc->cost};
            if (arc->input || !(next.cost < INFINITY)) continue;
            idx place = 0;
            for (; place < closure->reached.size; place++)
                if (closure->reached.at[place].state == next.state &&
                    closure->reached.at[place].label == next.label)
                    break;
            if (place == closure->reached.size) APPEND(pool, closure->reached, next);
            else if (next.cost < closure->reached.at[place].cost) closure->reached.at[place] = next;
            else continue;
            APPEND(pool, closure->pending, place);
        }
    }
}

static void remove_epsilons(Pool *pool, const Graph *phones, NewGraph *steps) {
    Closure closure = {0};
    int32_t end = phones->num_states;
    for (int32_t state = 0; state < end; state++) {
        follow_epsilons(pool, phones, state, &closure);
        for (idx place = 0; place < closure.reached.size; place++) {
            Reached from = closure.reached.at[place];
            Arcs own = arcs_of(pool, phones, from.state);
            for (const Arc *arc = own.begin; arc < own.end; arc++) {
                if (!arc->input || !(arc->cost < INFINITY)) continue;
                int32_t label = arc->output ? arc->output : from.label,
                        target = checked(pool, arc->target, end);
                APPEND(pool, steps->arcs,
                       {checked(pool, arc->input, (idx)INT32_MAX + 1), label, from.cost + arc->cost,
                        target});
            }
            float final = phones->finals[from.state];
            if (final < INFINITY) APPEND(pool, steps->arcs, {0, 0, from.cost + final, end});
        }
        close_state(pool, steps, INFINITY);
    }
    APPEND(pool, steps->arcs, {0, 0, 0, end});
    close_state(pool, steps, INFINITY);
}

/* ---- The HMM of a phone in its window ---- */

enum { ANY_CLASS = -1 };

/* The leaf below node `index`, or NOWHERE. With ANY_CLASS, stop at the first question about it. */
static idx descend(Pool *pool, const Tree *tree, idx index, const int32_t *window,
                   int32_t pdf_class) {
    const int32_t *children = tree->children.data;
    const uint8_t *questions = tree->questions.data;
    idx num_values = tree->questions.shape[1];
    while (index != NOWHERE) {
        Node node = ((const Node *)tree->nodes.data)[checked(pool, index, tree->nodes.shape[0])];
        if (node.kind == LEAF || (node.key == PDF_CLASS && pdf_class == ANY_CLASS)) break;
        idx value =
                node.key == PDF_CLASS ? pdf_class : window[checked(pool, node.key, tree->width)],
            branch = value;
        if (node.kind == SPLIT) {
            idx question = checked(pool, node.last, tree->questions.shape[0]);
            branch = !(value < num_values && questions[question * num_values + value]);
        } else if (value >= node.last) {
            return NOWHERE;
        }
        idx child = children[checked(pool, node.first + branch, tree->children.shape[0])];
        if (child != NOWHERE && child <= index) fail(pool, BAD_INDEX);
        index = child;
    }
    return index;
}

static int32_t find_pdf(Pool *pool, const Tree *tree, idx top, const int32_t *window,
                        int32_t pdf_class) {
    idx leaf = descend(pool, tree, top, window, checked(pool, pdf_class, INT32_MAX));
    return leaf == NOWHERE ? NOWHERE : ((const Node *)tree->nodes.data)[leaf].first;
}

/* The first transition-id of the HMM state that `move` leaves. */
static idx find_first_id(Pool *pool, const Tree *tree, const Hmms *hmms, idx top,
                         const int32_t *window, Move move) {
    int32_t phone = window[tree->central],
            forward = find_pdf(pool, tree, top, window, move.forward_class);
    int32_t loop = move.loop_class == move.forward_class
                       ? forward
                       : find_pdf(pool, tree, top, window, move.loop_class);
    if (forward < 0 || forward >= hmms->pdf_offsets.shape[0] - 1) fail(pool, phone);
    const int32_t *offsets = hmms->pdf_offsets.data;
    for (idx row = offsets[forward]; row < offsets[forward + 1]; row++) {
        Tuple tuple = ((const Tuple *)hmms->tuples.data)[checked(pool, row, hmms->tuples.shape[0])];
        if (tuple.phone == phone && tuple.state == move.state && tuple.loop_pdf == loop)
            return tuple.first_id;
    }
    fail(pool, phone);
}

/* Set `hmm` to the central phone's topology, then each move's transition-id and self-loop's (or 0).
 */
static void find_hmm(Pool *pool, const Tree *tree, const Hmms *hmms, const int32_t *window,
                     Integers *hmm) {
    int32_t phone = window[tree->central];
    const int32_t *topology_of = hmms->topology_of.data;
    if (phone >= hmms->topology_of.shape[0] || topology_of[phone] < 0) fail(pool, phone);
    idx topology = checked(pool, topology_of[phone], hmms->moves.shape[0]),
        most = hmms->moves.shape[1];
    const Move *moves = (const Move *)hmms->moves.data + topology * most;
    idx top = descend(pool, tree, 0, window, ANY_CLASS); /* shared by all of the phone's states */
    idx first = 0, num_ids = hmms->costs.shape[0];
    hmm->size = 0;
    APPEND(pool, *hmm, topology);
    for (idx m = 0; m < most && moves[m].state >= 0; m++) {
        if (m == 0 || moves[m].state != moves[m - 1].state)
            first = find_first_id(pool, tree, hmms, top, window, moves[m]);
        APPEND(pool, *hmm, checked(pool, first + moves[m].index, num_ids));
        APPEND(pool, *hmm,
               moves[m].loop_index < 0 ? 0 : checked(pool, first + moves[m].loop_index, num_ids));
    }
}

/* ---- Junctions, and the copies of HMMs between them ---- */

typedef struct {
    int32_t copy;
    float cost;
} Way;
typedef struct {
    int32_t first_way, end_way;
    float end_cost;
} Junction;
typedef struct {
    int32_t hmm, label, after;
    int32_t entered;     /* equal for copies with the same HMM, label and incoming arcs */
    int32_t next_alike;  /* the next such copy, or -1 */
    int32_t first_state; /* 0 if an earlier copy replaces this one */
} Copy;

typedef struct {
    Pool *pool;
    const Tree *tree;
    const Hmms *model;
    NewGraph steps;
    Numbering windows, hmms, junction_keys, copy_keys, entrances;
    Integers hmm_of_window, scratch, starts;
    LIST(Junction) junctions;
    LIST(Way) ways;
    LIST(Copy) copies;
} Expansion;

static int32_t hmm_in_window(Expansion *e, const int32_t *window) {
    int32_t number = number_of(e->pool, &e->windows, window, e->tree->width);
    if (number == e->hmm_of_window.size) {
        find_hmm(e->pool, e->tree, e->model, window, &e->scratch);
        APPEND(e->pool, e->hmm_of_window,
               number_of(e->pool, &e->hmms, e->scratch.at, e->scratch.size));
    }
    return e->hmm_of_window.at[number];
}

static void add_way(Expansion *e, int32_t junction, Arc step, int32_t hmm, int32_t after) {
    int32_t number = number_of(e->pool, &e->copy_keys, (int32_t[]){hmm, step.output, after}, 3);
    if (number == e->copies.size) APPEND(e->pool, e->copies, {hmm, step.output, after, -1, -1, 0});
    APPEND(e->pool, e->ways, {number, step.cost});
    /* Give the list of incoming arcs one id: number each arc together with the id so far. */
    Copy *copy = &e->copies.at[number];
    int32_t key[5] = {copy->entered, hmm, step.output, junction};
    float cost = step.cost + 0.0f; /* minus zero becomes zero */
    memcpy(&key[4], &cost, sizeof cost);
    copy->entered = number_of(e->pool, &e->entrances, key, 5);
}

/* A junction's key is the phones behind it, the indices of the steps ahead, and the state after
 * them. */
static void find_junctions(Expansion *e) {
    int width = e->tree->width, central = e->tree->central;
    const Arc *steps = e->steps.arcs.at;
    int32_t key[MAX_WIDTH + 1] = {0}, window[MAX_WIDTH];
    number_of(e->pool, &e->junction_keys, key, central + 1);
    if (central + 1 == width) APPEND(e->pool, e->starts, 0);
    for (int32_t number = 0; number < e->junction_keys.keys.size; number++) {
        int length = e->junction_keys.keys.at[number].length;
        int32_t state = key_of(&e->junction_keys, number)[length - 1];
        Junction junction = {e->ways.size, 0, INFINITY};
        for (int32_t step = e->steps.offsets.at[state]; step < e->steps.offsets.at[state + 1];
             step++) {
            memcpy(key, key_of(&e->junction_keys, number), length * sizeof *key);
            key[length - 1] = step;
            key[length] = steps[step].target;
            if (length < width) { /* only at the start of the graph */
                int32_t longer = number_of(e->pool, &e->junction_keys, key, length + 1);
                if (length + 1 == width) APPEND(e->pool, e->starts, longer);
                continue;
            }
            Arc own = steps[key[central]];
            if (!own.input) {
                junction.end_cost = MIN(junction.end_cost, own.cost);
                continue;
            }
            for (int place = 0; place < width; place++)
                window[place] = place < central ? key[place] : steps[key[place]].input;
            int32_t hmm = hmm_in_window(e, window);
            key[central] = own.input;
            add_way(e, number, own, hmm, number_of(e->pool, &e->junction_keys, key + 1, width));
        }
        junction.end_way = e->ways.size;
        APPEND(e->pool, e->junctions, junction);
    }
}

static idx count_moves(const Expansion *e, const Copy *copy) {
    return e->hmms.keys.at[copy->hmm].length / 2;
}

/* Chain the copies that have the same incoming arcs, and give states to the first of each chain. */
static void merge_copies(Expansion *e) {
    Integers last_alike = {0};
    for (idx entered = 0; entered < e->entrances.keys.size; entered++)
        APPEND(e->pool, last_alike, -1);
    idx num_states = 1;
    for (int32_t number = 0; number < e->copies.size; number++) {
        Copy *copy = &e->copies.at[number];
        if (last_alike.at[copy->entered] >= 0) {
            e->copies.at[last_alike.at[copy->entered]].next_alike = number;
        } else {
            copy->first_state = num_states;
            num_states += count_moves(e, copy);
            if (num_states > INT32_MAX) fail(e->pool, NO_MEMORY);
        }
        last_alike.at[copy->entered] = number;
    }
}

/* ---- The graph of transition-ids ---- */

static const uint8_t *row_of_follows(const Expansion *e, const Copy *copy, idx row) {
    idx size = e->model->follows.shape[1], topology = key_of(&e->hmms, copy->hmm)[0];
    return (const uint8_t *)e->model->follows.data + (topology * size + row) * size;
}

static void add_moves_after(const Expansion *e, const Copy *copy, idx row, int32_t label,
                            float cost, NewGraph *out) {
    const int32_t *ids = key_of(&e->hmms, copy->hmm) + 1;
    const uint8_t *follows = row_of_follows(e, copy, row);
    const float *costs = e->model->costs.data;
    for (idx move = 0, moves = count_moves(e, copy); move < moves; move++)
        if (follows[move + 1])
            APPEND(e->pool, out->arcs,
                   {ids[2 * move], label, cost + costs[ids[2 * move]], copy->first_state + move});
}

/* Add the arcs into the phones after a junction, and return the cost of ending there. */
static float leave(const Expansion *e, int32_t number, NewGraph *out) {
    Junction junction = e->junctions.at[number];
    for (idx way = junction.first_way; way < junction.end_way; way++) {
        const Copy *next = &e->copies.at[e->ways.at[way].copy];
        if (next->first_state) add_moves_after(e, next, 0, next->label, e->ways.at[way].cost, out);
    }
    return junction.end_cost;
}

static void write_states(const Expansion *e, NewGraph *out) {
    const float *costs = e->model->costs.data;
    float final = INFINITY;
    for (idx start = 0; start < e->starts.size; start++)
        final = fminf(final, leave(e, e->starts.at[start], out));
    close_state(e->pool, out, final);
    for (int32_t number = 0; number < e->copies.size; number++) {
        const Copy *copy = &e->copies.at[number];
        if (!copy->first_state) continue;
        for (idx move = 0; move < count_moves(e, copy); move++) {
            int32_t loop = key_of(&e->hmms, copy->hmm)[2 + 2 * move];
            if (loop) APPEND(e->pool, out->arcs, {loop, 0, costs[loop], copy->first_state + move});
            add_moves_after(e, copy, move + 1, 0, 0, out);
            final = INFINITY;
            if (row_of_follows(e, copy, move + 1)[0])
                for (int32_t alike = number; alike >= 0; alike = e->copies.at[alike].next_alike)
                    final = fminf(final, leave(e, e->copies.at[alike].after, out));
            close_state(e->pool, out, final);
        }
    }
}

/* ---- Bindings ---- */

static void run_compose(Pool *pool, const Graph *lexicon, int32_t start, Array words,
                        int32_t silence, NewGraph *out) {
    if (!setjmp(pool->escape)) compose(pool, lexicon, start, words, silence, out);
}

static void run_expand(Expansion *e, const Graph *phones, NewGraph *out) {
    if (setjmp(e->pool->escape)) return;
    remove_epsilons(e->pool, phones, &e->steps);
    find_junctions(e);
    merge_copies(e);
    write_states(e, out);
}

static Graph graph(Call *call, PyObject *parts[3]) {
    Array offsets = array(call, parts[0], 'i', 1, 0), arcs = array(call, parts[1], 'i', 2, 0);
    Array finals = array(call, parts[2], 'f', 1, 0);
    shaped(call, offsets, finals.shape[0] + 1, 0, 0);
    shaped(call, arcs, arcs.shape[0], 4, 0);
    require(call, 0 < finals.shape[0] && finals.shape[0] < INT32_MAX,
            "a graph has no states, or too many");
    return (Graph){offsets.data, arcs.data, finals.data, finals.shape[0], arcs.shape[0]};
}

#define AS_BYTES(list) \
    PyByteArray_FromStringAndSize((const char *)(list).at, (list).size * sizeof *(list).at)

/* The graph as three bytearrays, or the failure; either way the pool is freed. */
static PyObject *result(Call *call, Pool *pool, const NewGraph *made) {
    PyObject *value = NULL;
    if (require(call, pool->failure != BAD_INDEX, "an index is out of range") &&
        pool->failure != NO_MEMORY)
        value = pool->failure ? PyLong_FromLong(pool->failure)
                              : Py_BuildValue("NNN", AS_BYTES(made->offsets), AS_BYTES(made->arcs),
                                              AS_BYTES(made->finals));
    release(pool);
    return finish(call, pool->failure == NO_MEMORY ? -1 : 0, value);
}

FUNCTION(compose) {
    PyObject *parts[3], *labels;
    int start, silence;
    PARSE("(OOO)iOi", THREE(parts), &start, &labels, &silence);
    Graph lexicon = graph(&call, parts);
    Array words = array(&call, labels, 'i', 1, 0);
    require(&call, words.shape[0] < PAUSE - 1, "there are too many words");
    Pool pool = {0};
    NewGraph made = {0};
    RUN(run_compose(&pool, &lexicon, start, words, silence, &made));
    (void)status;
    return result(&call, &pool, &made);
}

FUNCTION(expand) {
    PyObject *parts[3], *t[3], *h[6];
    int width, central;
    PARSE("(OOO)(iiOOO)(OOOOOO)", THREE(parts), &width, &central, THREE(t), THREE(h), &h[3], &h[4],
          &h[5]);
    Graph phones = graph(&call, parts);
    Tree tree = {width, central, array(&call, t[0], 'i', 2, 0), array(&call, t[1], 'i', 1, 0),
                 array(&call, t[2], 'B', 2, 0)};
    Hmms model = {array(&call, h[0], 'i', 1, 0), array(&call, h[1], 'i', 3, 0),
                  array(&call, h[2], 'B', 3, 0), array(&call, h[3], 'i', 1, 0),
                  array(&call, h[4], 'i', 2, 0), array(&call, h[5], 'f', 1, 0)};
    idx topologies = model.moves.shape[0], moves = model.moves.shape[1];
    require(&call, 0 <= central && central < width && width <= MAX_WIDTH,
            "the tree's context is impossible");
    shaped(&call, tree.nodes, tree.nodes.shape[0], 4, 0);
    shaped(&call, model.moves, topologies, moves, 5);
    shaped(&call, model.follows, topologies, moves + 1, moves + 1);
    shaped(&call, model.tuples, model.tuples.shape[0], 4, 0);
    Pool pool = {0};
    NewGraph made = {0};
    Expansion expansion = {.pool = &pool, .tree = &tree, .model = &model};
    RUN(run_expand(&expansion, &phones, &made));
    (void)status;
    return result(&call, &pool, &made);
}

MODULE(_transcript, 1, METHOD(compose), METHOD(expand))
