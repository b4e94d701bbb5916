/* What every binding uses: checked views of Python's arrays, and macros for running a kernel. */
#pragma once

#include "common.h"

#ifdef __x86_64__
/* Subnormal numbers (tiny posteriors make them) are slow on many processors: treat them as zero. */
#define ENTER_MATH \
    unsigned int control = _mm_getcsr(); \
    _mm_setcsr(control | 0x8040)
#define LEAVE_MATH _mm_setcsr(control)
#else
#define ENTER_MATH
#define LEAVE_MATH
#endif

/* The buffers of one call, and whether every check has passed so far. */
typedef struct {
    Py_buffer views[16];
    int count, ok;
} Call;
typedef struct {
    void *data;
    idx shape[3], step;
} Array;
enum { WRITE = 1, STRIDED = 2, OPTIONAL = 4 };

static int require(Call *call, int condition, const char *message) {
    if (call->ok && !condition) PyErr_SetString(PyExc_ValueError, message), call->ok = 0;
    return call->ok;
}

/* A C-contiguous array of the given struct code; STRIDED allows gaps between the rows of a matrix.
 */
static Array array(Call *call, PyObject *object, char code, int dims, int flags) {
    Array a = {0};
    if (!call->ok || ((flags & OPTIONAL) && object == Py_None)) return a;
    Py_buffer *view = &call->views[call->count];
    if (PyObject_GetBuffer(object, view, flags & WRITE ? PyBUF_RECORDS : PyBUF_RECORDS_RO))
        return call->ok = 0, a;
    call->count++;
    const char *format = view->format + (view->format[0] == '<' || view->format[0] == '=');
    idx item = code == 'd' ? 8 : code == 'B' ? 1 : 4;
    if (!require(call,
                 format[0] == code && !format[1] && view->itemsize == item && view->ndim == dims,
                 "an array has the wrong type or number of dimensions"))
        return a;
    int whole = PyBuffer_IsContiguous(view, 'C');
    int rows_apart = (flags & STRIDED) && view->strides[0] >= view->shape[1] * item &&
                     view->strides[0] % item == 0 &&
                     (view->strides[1] == item || view->shape[1] == 1);
    if (!require(call, (whole || rows_apart) && (!view->len || (uintptr_t)view->buf % item == 0),
                 "an array is not contiguous and aligned"))
        return a;
    a.data = view->buf;
    for (int axis = 0; axis < dims; axis++) a.shape[axis] = view->shape[axis];
    a.step = whole ? a.shape[1] : view->strides[0] / item;
    return a;
}

static void shaped(Call *call, Array a, idx first, idx second, idx third) {
    require(call, a.shape[0] == first && a.shape[1] == second && a.shape[2] == third,
            "array shapes do not match");
}

static Matrix matrix(Call *call, PyObject *object, int flags) {
    Array a = array(call, object, 'f', 2, STRIDED | flags);
    require(call, !a.data || a.shape[1] > 0, "a matrix has no columns");
    return (Matrix){a.data, a.shape[0], a.shape[1], a.step};
}

/* Offsets from 0 to `end` that rise by at least `least` each. */
static Array ranges(Call *call, PyObject *object, idx end, int least) {
    Array a = array(call, object, 'i', 1, 0);
    const int32_t *at = a.data;
    if (!require(call, a.shape[0] > 0, "offsets are empty")) return a;
    int good = at[0] == 0 && at[a.shape[0] - 1] == end;
    if (least)
        for (idx i = 1; i < a.shape[0]; i++) good &= at[i] > at[i - 1];
    else
        for (idx i = 1; i < a.shape[0]; i++) good &= at[i] >= at[i - 1];
    require(call, good, "offsets do not rise from 0 to the number of entries");
    return a;
}

static Array indices(Call *call, PyObject *object, idx limit) {
    Array ids = array(call, object, 'i', 1, 0);
    uint32_t bound = (uint32_t)MIN(limit, INT32_MAX), bad = 0;
    for (idx e = 0; e < ids.shape[0]; e++) bad |= ((uint32_t *)ids.data)[e] >= bound;
    require(call, !bad, "an id is out of range");
    return ids;
}

/* Posteriors as (offsets, ids, weights), with ids below `limit`. */
static Sparse sparse(Call *call, PyObject *parts[3], idx limit) {
    Array ids = indices(call, parts[1], limit), weights = array(call, parts[2], 'f', 1, 0);
    Array offsets = ranges(call, parts[0], ids.shape[0], 0);
    shaped(call, weights, ids.shape[0], 0, 0);
    return (Sparse){offsets.data, ids.data, weights.data, offsets.shape[0] - 1};
}

/* A model as (rows, constants, offsets), for frames of dimension d. */
static Mixtures model(Call *call, PyObject *parts[3], idx d) {
    Array rows = array(call, parts[0], 'f', 2, 0), constants = array(call, parts[1], 'f', 1, 0);
    Array offsets = ranges(call, parts[2], rows.shape[0], 1);
    shaped(call, constants, rows.shape[0], 0, 0);
    require(call, rows.shape[1] == ROUND_UP(2 * d, 16),
            "the model and the frames differ in dimension");
    return (Mixtures){rows.data, constants.data, offsets.data, offsets.shape[0] - 1, rows.shape[1]};
}

/* Release the buffers, and return `value` (a new reference) unless the call failed. */
static PyObject *finish(Call *call, int status, PyObject *value) {
    while (call->count) PyBuffer_Release(&call->views[--call->count]);
    if (call->ok && status >= 0) return value;
    Py_XDECREF(value);
    return call->ok ? PyErr_NoMemory() : NULL;
}

#define FUNCTION(name) static PyObject *py_##name(PyObject *self, PyObject *args)
#define PARSE(...) \
    if (!PyArg_ParseTuple(args, __VA_ARGS__)) return NULL; \
    Call call; \
    call.count = 0, call.ok = 1; \
    int status = 0
#define THREE(parts) &parts[0], &parts[1], &parts[2]
#define RUN(statement) \
    if (call.ok) { \
        Py_BEGIN_ALLOW_THREADS \
        ENTER_MATH; \
        statement; \
        LEAVE_MATH; \
        Py_END_ALLOW_THREADS \
    }
#define DONE(value) return finish(&call, status, call.ok ? (value) : NULL)
#define NONE Py_NewRef(Py_None)
