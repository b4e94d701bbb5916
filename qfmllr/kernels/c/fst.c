/* The states of an OpenFst vector FST, from bytes. twins/fst.py describes the layout. */

#include "module.h"

enum { STATE_BYTES = 12, ARC_BYTES = 16 };

static int64_t arcs_of_state(const uint8_t *state) {
    int64_t count;
    memcpy(&count, state + 4, sizeof count);
    return count;
}

/* The bytes that `states` states take; -1 if the data ends first, -2 if a count is impossible. */
static idx measure(const uint8_t *data, idx size, idx states) {
    idx at = 0;
    for (idx state = 0; state < states; state++) {
        if (size - at < STATE_BYTES) return -1;
        int64_t count = arcs_of_state(data + at);
        if (count < 0 || count > INT32_MAX / ARC_BYTES) return -2;
        at += STATE_BYTES + count * ARC_BYTES;
    }
    return at <= size ? at : -1;
}

static void unpack(const uint8_t *data, idx states, int32_t *offsets, int32_t *arcs,
                   float *finals) {
    offsets[0] = 0;
    for (idx state = 0; state < states; state++) {
        idx count = arcs_of_state(data);
        memcpy(finals + state, data, sizeof(float));
        memcpy(arcs + 4 * (idx)offsets[state], data + STATE_BYTES, count * ARC_BYTES);
        offsets[state + 1] = offsets[state] + count;
        data += STATE_BYTES + count * ARC_BYTES;
    }
}

FUNCTION(measure) {
    PyObject *bytes;
    idx states;
    PARSE("On", &bytes, &states);
    Array data = array(&call, bytes, 'B', 1, 0);
    DONE(PyLong_FromSsize_t(measure(data.data, data.shape[0], states)));
}

FUNCTION(unpack) {
    PyObject *o[4];
    PARSE("OOOO", THREE(o), &o[3]);
    Array data = array(&call, o[0], 'B', 1, 0), offsets = array(&call, o[1], 'i', 1, WRITE);
    Array arcs = array(&call, o[2], 'i', 2, WRITE), finals = array(&call, o[3], 'f', 1, WRITE);
    idx states = finals.shape[0];
    shaped(&call, offsets, states + 1, 0, 0);
    require(&call, arcs.shape[1] == 4 && arcs.shape[0] < INT32_MAX, "array shapes do not match");
    require(&call,
            call.ok && measure(data.data, data.shape[0], states) ==
                           states * STATE_BYTES + arcs.shape[0] * ARC_BYTES,
            "the bytes do not hold that many states and arcs");
    RUN(unpack(data.data, states, offsets.data, arcs.data, finals.data));
    DONE(NONE);
}

MODULE(_fst, 1, METHOD(measure), METHOD(unpack))
