/* Single sweeps along a path; twins/paths.py defines them. Each is too short to release the GIL. */

#include "module.h"

typedef struct {
    int32_t moves, ends_phone, tuple;
} Transition;

/* Whether each state's self-loops follow the move out of it, as in Kaldi's usual graphs. */
static int is_reordered(const int32_t *ids, idx frames, const Transition *table) {
    int reordered = table[ids[0]].moves;
    for (idx t = 1; t < frames; t++)
        reordered &= table[ids[t]].moves | (table[ids[t]].tuple == table[ids[t - 1]].tuple);
    return reordered;
}

static idx phone_edges(const int32_t *ids, idx frames, const Transition *table, int32_t *edges) {
    int reordered = is_reordered(ids, frames, table), has_ended = 1;
    idx count = 0;
    for (idx t = 0; t < frames; t++) {
        Transition now = table[ids[t]];
        int counts = now.moves | !reordered;
        edges[count] = t;
        count += counts & has_ended;
        has_ended = counts ? now.moves & now.ends_phone : has_ended;
    }
    edges[count] = frames;
    return count + 1;
}

FUNCTION(phone_edges) {
    PyObject *o[3];
    PARSE("OOO", THREE(o));
    Array table = array(&call, o[1], 'i', 2, 0), ids = indices(&call, o[0], table.shape[0]);
    Array edges = array(&call, o[2], 'i', 1, WRITE);
    shaped(&call, table, table.shape[0], 3, 0);
    shaped(&call, edges, ids.shape[0] + 1, 0, 0);
    require(&call, ids.shape[0] > 0, "the alignment is empty");
    DONE(PyLong_FromSsize_t(phone_edges(ids.data, ids.shape[0], table.data, edges.data)));
}

/* `out` first holds the running sums of the values that count, and then their windows' means. */
static PyObject *window_means(const float *scores, const uint32_t *kinds, idx frames,
                              const float stand_ins[3], float floor, idx size, double *out) {
    idx count = 0;
    out[0] = 0;
    for (idx t = 0; t < frames; t++) {
        float stand_in = stand_ins[MIN(kinds[t], 2)];
        out[count + 1] = out[count] + (isnan(stand_in) ? MAX(scores[t], floor) : stand_in);
        count += !isinf(stand_in);
    }
    size = MIN(size, count);
    double lowest = INFINITY, scale = 1.0 / MAX(size, 1);
    for (idx t = 0; size && t + size <= count; t++) {
        out[t] = (out[t + size] - out[t]) * scale;
        lowest = MIN(lowest, out[t]);
    }
    return Py_BuildValue("nd", count, lowest);
}

FUNCTION(window_means) {
    PyObject *o[3];
    float stand_ins[3], floor;
    Py_ssize_t size;
    PARSE("OO(fff)fnO", &o[0], &o[1], THREE(stand_ins), &floor, &size, &o[2]);
    Array scores = array(&call, o[0], 'f', 1, 0), kinds = array(&call, o[1], 'i', 1, 0);
    Array out = array(&call, o[2], 'd', 1, WRITE);
    shaped(&call, kinds, scores.shape[0], 0, 0);
    shaped(&call, out, scores.shape[0] + 1, 0, 0);
    require(&call, size > 0, "the window is empty");
    DONE(window_means(scores.data, kinds.data, scores.shape[0], stand_ins, floor, size, out.data));
}

FUNCTION(look_up) {
    PyObject *o[3];
    PARSE("OOO", THREE(o));
    Array table = array(&call, o[0], 'i', 1, 0), ids = indices(&call, o[1], table.shape[0]);
    Array out = array(&call, o[2], 'i', 1, WRITE);
    shaped(&call, out, ids.shape[0], 0, 0);
    const int32_t *values = table.data, *at = ids.data;
    for (idx t = 0; call.ok && t < ids.shape[0]; t++) ((int32_t *)out.data)[t] = values[at[t]];
    DONE(NONE);
}

MODULE(_paths, 2, METHOD(phone_edges), METHOD(window_means), METHOD(look_up))
