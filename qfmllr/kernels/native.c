/* The Python face of the kernels: it checks every type, shape and index, then releases the GIL.
 * compiled.py allocates the results, and twins.py defines what each kernel computes. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "common.h"
#include "decode.h"

#ifdef __GLIBC__
#include <malloc.h>
#endif

#define LANES 4
#define ROWS 4
#define NAME(name) name##_plain
#include "isa.h"

#ifdef __x86_64__
#include <immintrin.h>

#define PRAGMA(text) _Pragma(#text)
#ifdef __clang__
#define BEGIN_TARGET(isa) PRAGMA(clang attribute push(__attribute__((target(isa))), apply_to = function))
#define END_TARGET PRAGMA(clang attribute pop)
#else
#define BEGIN_TARGET(isa) PRAGMA(GCC push_options) PRAGMA(GCC target(isa))
#define END_TARGET PRAGMA(GCC pop_options)
#endif

BEGIN_TARGET("avx2,fma")
#define LANES 8
#define ROWS 4
#define NAME(name) name##_avx2
#include "isa.h"
END_TARGET

BEGIN_TARGET("avx512f,avx512dq,avx512vl,avx2,fma")
#define LANES 16
#define ROWS 8
#define NAME(name) name##_avx512
#include "isa.h"
END_TARGET

/* Subnormal numbers (tiny posteriors make them) are slow on many processors: treat them as zero. */
#define ENTER_MATH unsigned int control = _mm_getcsr(); _mm_setcsr(control | 0x8040)
#define LEAVE_MATH _mm_setcsr(control)
#else
#define ENTER_MATH
#define LEAVE_MATH
#endif

static const Kernels *kernels = &kernels_plain;

/* ---- Arguments ---- */

/* The buffers of one call, and whether all has been well so far. */
typedef struct { Py_buffer views[12]; int count, ok; } Call;
typedef struct { void *data; idx shape[3], step; } Array;
enum { WRITE = 1, STRIDED = 2, OPTIONAL = 4 };

static int require(Call *call, int condition, const char *message) {
    if (call->ok && !condition) PyErr_SetString(PyExc_ValueError, message), call->ok = 0;
    return call->ok;
}

/* A C-contiguous array of the given struct code; STRIDED lets the rows of a matrix lie apart. */
static Array array(Call *call, PyObject *object, char code, int dims, int flags) {
    Array a = {0};
    if (!call->ok || ((flags & OPTIONAL) && object == Py_None)) return a;
    Py_buffer *view = &call->views[call->count];
    if (PyObject_GetBuffer(object, view, flags & WRITE ? PyBUF_RECORDS : PyBUF_RECORDS_RO)) return call->ok = 0, a;
    call->count++;
    const char *format = view->format + (view->format[0] == '<' || view->format[0] == '=');
    idx item = code == 'd' ? 8 : code == 'B' ? 1 : 4;
    if (!require(call, format[0] == code && !format[1] && view->itemsize == item && view->ndim == dims,
                 "an array has the wrong type or number of dimensions"))
        return a;
    int whole = PyBuffer_IsContiguous(view, 'C');
    int rows_apart = (flags & STRIDED) && view->strides[0] >= view->shape[1] * item && view->strides[0] % item == 0 &&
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
    require(call, a.shape[0] == first && a.shape[1] == second && a.shape[2] == third, "array shapes do not match");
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

/* Posteriors as (offsets, ids, weights), with ids below `limit`. */
static Sparse sparse(Call *call, PyObject *parts[3], idx limit) {
    Array ids = array(call, parts[1], 'i', 1, 0), weights = array(call, parts[2], 'f', 1, 0);
    Array offsets = ranges(call, parts[0], ids.shape[0], 0);
    shaped(call, weights, ids.shape[0], 0, 0);
    uint32_t bound = (uint32_t)MIN(limit, INT32_MAX), bad = 0;
    for (idx e = 0; call->ok && e < ids.shape[0]; e++) bad |= ((uint32_t *)ids.data)[e] >= bound;
    require(call, !bad, "an id is out of range");
    return (Sparse){offsets.data, ids.data, weights.data, offsets.shape[0] - 1};
}

/* A model as (rows, constants, offsets), for frames of dimension d. */
static Mixtures model(Call *call, PyObject *parts[3], idx d) {
    Array rows = array(call, parts[0], 'f', 2, 0), constants = array(call, parts[1], 'f', 1, 0);
    Array offsets = ranges(call, parts[2], rows.shape[0], 1);
    shaped(call, constants, rows.shape[0], 0, 0);
    require(call, rows.shape[1] == ROUND_UP(2 * d, 16), "the model and the frames differ in dimension");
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
    if (call.ok) { Py_BEGIN_ALLOW_THREADS ENTER_MATH; statement; LEAVE_MATH; Py_END_ALLOW_THREADS }
#define DONE(value) return finish(&call, status, call.ok ? (value) : NULL)
#define NONE Py_NewRef(Py_None)

/* ---- Frames ---- */

FUNCTION(bounded) {
    PyObject *o;
    float limit;
    PARSE("Of", &o, &limit);
    Array x = array(&call, o, 'f', 1, 0);
    DONE(PyBool_FromLong(kernels->bounded(x.data, x.shape[0], limit)));
}

FUNCTION(mixtures) {
    PyObject *g[3], *p[3], *o[3];
    PARSE("(OOO)O(OOO)OO", THREE(g), &o[0], THREE(p), &o[1], &o[2]);
    Matrix x = matrix(&call, o[0], 0);
    Mixtures gmm = model(&call, g, x.cols);
    Sparse post = sparse(&call, p, gmm.pdfs);
    Array sums = array(&call, o[1], 'f', 2, WRITE | OPTIONAL), gammas = array(&call, o[2], 'f', 1, WRITE | OPTIONAL);
    require(&call, post.frames == x.rows, "posteriors and frames differ in length");
    if (sums.data) shaped(&call, sums, x.rows, gmm.width, 0);
    if (call.ok && gammas.data) {
        idx count = 0;
        for (idx e = 0; e < post.offsets[x.rows]; e++) count += gmm.offsets[post.ids[e] + 1] - gmm.offsets[post.ids[e]];
        shaped(&call, gammas, count, 0, 0);
    }
    double total = 0;
    RUN(status = kernels->mixtures(&gmm, x, &post, sums.data, gammas.data, &total));
    DONE(PyFloat_FromDouble(total));
}

FUNCTION(weighted_rows) {
    PyObject *p[3], *o[3];
    PARSE("O(OOO)OO", &o[0], THREE(p), &o[1], &o[2]);
    Array rows = array(&call, o[0], 'f', 2, 0), out = array(&call, o[2], 'f', 2, WRITE);
    Sparse post = sparse(&call, p, rows.shape[0]);
    Matrix x = matrix(&call, o[1], OPTIONAL);
    shaped(&call, out, post.frames, ROUND_UP(rows.shape[1], 16), 0);
    require(&call, rows.shape[1] % 16 == 0, "rows must be padded to a multiple of 16");
    require(&call, !x.data || (x.rows == post.frames && 2 * x.cols <= rows.shape[1]), "array shapes do not match");
    RUN(kernels->weighted_rows(rows.data, rows.shape[1], &post, x, out.data));
    DONE(NONE);
}

FUNCTION(sum_by_id) {
    PyObject *p[3], *o[2];
    PARSE("O(OOO)O", &o[0], THREE(p), &o[1]);
    Matrix x = matrix(&call, o[0], 0);
    Array out = array(&call, o[1], 'd', 2, WRITE);
    Sparse post = sparse(&call, p, out.shape[0]);
    require(&call, post.frames == x.rows, "posteriors and frames differ in length");
    require(&call, out.shape[1] == 1 + x.cols || out.shape[1] == 1 + 2 * x.cols, "array shapes do not match");
    RUN(status = kernels->sum_by_id(x, &post, out.data, out.shape[1]));
    DONE(NONE);
}

FUNCTION(log_likelihoods) {
    PyObject *g[3], *o[2];
    PARSE("(OOO)OO", THREE(g), &o[0], &o[1]);
    Matrix x = matrix(&call, o[0], 0);
    Mixtures gmm = model(&call, g, x.cols);
    Array out = array(&call, o[1], 'f', 2, WRITE);
    shaped(&call, out, x.rows, gmm.pdfs, 0);
    RUN(status = kernels->log_likelihoods(&gmm, x, out.data));
    DONE(NONE);
}

/* ---- Accumulation ---- */

FUNCTION(cross) {
    PyObject *o[3];
    PARSE("OOO", THREE(o));
    Matrix x = matrix(&call, o[0], 0), a = matrix(&call, o[1], 0);
    Array out = array(&call, o[2], 'd', 2, WRITE);
    shaped(&call, out, a.cols, x.cols + 1, 0);
    require(&call, a.rows == x.rows, "weights and frames differ in length");
    RUN(status = kernels->cross(x, a, out.data));
    DONE(NONE);
}

FUNCTION(coordinates) {
    PyObject *o[4];
    PARSE("OOOO", THREE(o), &o[3]);
    Matrix b = matrix(&call, o[0], 0);
    Array directions = array(&call, o[1], 'f', 2, 0), totals = array(&call, o[2], 'd', 1, WRITE);
    Array out = array(&call, o[3], 'f', 2, WRITE);
    shaped(&call, directions, MAX(out.shape[1], 1), b.cols, 0);
    shaped(&call, totals, b.cols, 0, 0);
    shaped(&call, out, b.rows, directions.shape[0], 0);
    RUN(status = kernels->coordinates(b, directions.data, out.shape[1], out.data, totals.data));
    DONE(NONE);
}

FUNCTION(scatter) {
    PyObject *o[3];
    PARSE("OOO", THREE(o));
    Matrix x = matrix(&call, o[0], 0), w = matrix(&call, o[1], 0);
    Array out = array(&call, o[2], 'd', 3, WRITE);
    shaped(&call, out, w.cols, x.cols + 1, x.cols + 1);
    require(&call, w.rows == x.rows, "weights and frames differ in length");
    RUN(status = kernels->scatter(x, w, out.data));
    DONE(NONE);
}

FUNCTION(curvature) {
    PyObject *o[4];
    PARSE("OOOO", THREE(o), &o[3]);
    Matrix x = matrix(&call, o[0], 0), b = matrix(&call, o[1], 0);
    Array step = array(&call, o[2], 'd', 2, 0), out = array(&call, o[3], 'd', 2, WRITE);
    shaped(&call, step, x.cols, x.cols + 1, 0);
    shaped(&call, out, x.cols, x.cols + 1, 0);
    require(&call, b.rows == x.rows && b.cols == x.cols, "weights and frames differ in shape");
    RUN(status = kernels->curvature(x, b, step.data, out.data));
    DONE(NONE);
}

/* ---- Update ---- */

FUNCTION(invert) {
    PyObject *o[2];
    double tolerance;
    PARSE("OdO", &o[0], &tolerance, &o[1]);
    Array g = array(&call, o[0], 'd', 3, 0), out = array(&call, o[1], 'd', 3, WRITE);
    idx size = g.shape[1];
    shaped(&call, g, out.shape[0], size, size);
    shaped(&call, out, g.shape[0], size, ROUND_UP(size, 8));
    RUN(status = kernels->invert(g.data, g.shape[0], size, tolerance, out.data, out.shape[2]));
    DONE(PyBool_FromLong(status == 0));
}

FUNCTION(sweep) {
    PyObject *o[4];
    double beta;
    Py_ssize_t sweeps;
    PARSE("OOOOdn", THREE(o), &o[3], &beta, &sweeps);
    Array w = array(&call, o[0], 'd', 2, WRITE), inverse = array(&call, o[1], 'd', 2, 0);
    Array g = array(&call, o[2], 'd', 3, 0), targets = array(&call, o[3], 'd', 2, 0);
    idx d = w.shape[0];
    shaped(&call, w, d, d + 1, 0);
    shaped(&call, inverse, d, d, 0);
    shaped(&call, g, d, d + 1, ROUND_UP(d + 1, 8));
    shaped(&call, targets, d, d + 1, 0);
    RUN(status = kernels->sweep(w.data, inverse.data, g.data, g.shape[2], targets.data, d, beta, sweeps));
    DONE(NONE);
}

FUNCTION(secant) {
    PyObject *o[3];
    PARSE("OOO", THREE(o));
    Array g = array(&call, o[0], 'd', 3, WRITE);
    Array steps = array(&call, o[1], 'd', 2, 0), changes = array(&call, o[2], 'd', 2, 0);
    idx count = steps.shape[0], size = steps.shape[1];
    shaped(&call, g, count, size, ROUND_UP(size, 8));
    shaped(&call, changes, count, size, 0);
    RUN(status = kernels->secant(g.data, count, size, g.shape[2], steps.data, changes.data));
    DONE(NONE);
}

/* ---- I-vectors ---- */

FUNCTION(project) {
    PyObject *p[3], *o[6];
    PARSE("(OOO)OOOOOO", THREE(p), THREE(o), &o[3], &o[4], &o[5]);
    Matrix deviations = matrix(&call, o[0], 0), precisions = matrix(&call, o[1], 0);
    Array basis = array(&call, o[2], 'f', 3, 0), grams = array(&call, o[3], 'f', 2, 0);
    Array linear = array(&call, o[4], 'd', 2, WRITE), quadratic = array(&call, o[5], 'f', 2, WRITE);
    Sparse counts = sparse(&call, p, linear.shape[0]);
    idx rank = linear.shape[1], size = rank * (rank + 1) / 2;
    shaped(&call, basis, counts.frames, deviations.cols, rank);
    shaped(&call, basis, precisions.rows, precisions.cols, rank);
    shaped(&call, grams, counts.frames, size, 0);
    shaped(&call, quadratic, linear.shape[0], size, 0);
    require(&call, call.ok && counts.offsets[counts.frames] == deviations.rows, "array shapes do not match");
    RUN(status = kernels->project(&counts, deviations, precisions, basis.data, rank, grams.data, linear.data, quadratic.data));
    DONE(NONE);
}

FUNCTION(spread) {
    PyObject *p[3], *o[5];
    PARSE("(OOO)OOOOO", THREE(p), THREE(o), &o[3], &o[4]);
    Matrix deviations = matrix(&call, o[0], 0);
    Array means = array(&call, o[1], 'd', 2, 0), squares = array(&call, o[2], 'd', 2, 0);
    Array left = array(&call, o[3], 'd', 2, WRITE), right = array(&call, o[4], 'd', 3, WRITE);
    Sparse counts = sparse(&call, p, means.shape[0]);
    idx rank = means.shape[1], size = rank * (rank + 1) / 2;
    shaped(&call, squares, means.shape[0], size, 0);
    shaped(&call, left, counts.frames, size, 0);
    shaped(&call, right, counts.frames, deviations.cols, rank);
    require(&call, call.ok && counts.offsets[counts.frames] == deviations.rows, "array shapes do not match");
    RUN(kernels->spread(&counts, deviations, means.data, rank, squares.data, left.data, right.data));
    DONE(NONE);
}

/* ---- Decoding. These are brief and keep the GIL, so their input cannot change between passes. ---- */

static PyObject *storage(idx count) { return PyByteArray_FromStringAndSize(NULL, 4 * count); }
#define CONTENTS(object) ((void *)PyByteArray_AS_STRING(object))

FUNCTION(parse_posteriors) {
    PyObject *o, *parts[4] = {0};
    Py_ssize_t start, frames;
    int vectors;
    PARSE("Onnp", &o, &start, &frames, &vectors);
    Array bytes = array(&call, o, 'B', 1, 0);
    if (!require(&call, start >= 0 && start <= bytes.shape[0] && frames >= 0, "the start or length is out of range")) DONE(NULL);
    const uint8_t *data = (uint8_t *)bytes.data + start;
    idx counts[2], length = bytes.shape[0] - start;
    idx used = vectors ? walk_posteriors(data, length, frames, 1, counts, NULL, NULL, NULL, NULL)
                       : walk_posteriors(data, length, frames, 0, counts, NULL, NULL, NULL, NULL);
    require(&call, used != MALFORMED, "malformed posteriors");
    if (used < 0) DONE(NONE);
    const idx sizes[4] = {frames + 1, counts[0], vectors ? counts[0] : 0, counts[1]};
    for (int i = 0; i < 4; i++)
        if (!(parts[i] = storage(sizes[i]))) {
            while (i) Py_DECREF(parts[--i]);
            DONE(NULL);
        }
#define FILL(kind) \
    walk_posteriors(data, length, frames, kind, counts, CONTENTS(parts[0]), CONTENTS(parts[1]), CONTENTS(parts[2]), CONTENTS(parts[3]))
    vectors ? FILL(1) : FILL(0);
    DONE(Py_BuildValue("nNNNN", (Py_ssize_t)used, parts[0], parts[1], parts[2], parts[3]));
}

FUNCTION(map_posteriors) {
    PyObject *p[3], *q[3], *o;
    PARSE("(OOO)O(OOO)", THREE(p), &o, THREE(q));
    Array table = array(&call, o, 'i', 1, 0);
    Sparse post = sparse(&call, p, table.shape[0]);
    Array offsets = array(&call, q[0], 'i', 1, WRITE), ids = array(&call, q[1], 'i', 1, WRITE);
    Array weights = array(&call, q[2], 'f', 1, WRITE);
    shaped(&call, offsets, post.frames + 1, 0, 0);
    shaped(&call, ids, call.ok ? post.offsets[post.frames] : 0, 0, 0);
    shaped(&call, weights, ids.shape[0], 0, 0);
    idx count = call.ok ? map_entries(&post, table.data, offsets.data, ids.data, weights.data) : 0;
    require(&call, count >= 0, "an id is out of range");
    DONE(PyLong_FromSsize_t(count));
}

FUNCTION(decompress) {
    PyObject *o[3];
    PARSE("OOO", THREE(o));
    Array percentiles = array(&call, o[0], 'f', 2, 0), bytes = array(&call, o[1], 'B', 2, 0);
    Array out = array(&call, o[2], 'f', 2, WRITE);
    shaped(&call, percentiles, bytes.shape[0], 4, 0);
    shaped(&call, out, bytes.shape[1], bytes.shape[0], 0);
    if (call.ok) decompress_columns(percentiles.data, bytes.data, out.shape[0], out.shape[1], out.data);
    DONE(NONE);
}

/* ---- CDF matching ---- */

#include "cdf.h"

/* ---- The module ---- */

static PyObject *py_select(PyObject *self, PyObject *args) {
    const char *name;
    const Kernels *found = NULL;
    if (!PyArg_ParseTuple(args, "s", &name)) return NULL;
    if (!strcmp(name, "plain")) found = &kernels_plain;
#ifdef __x86_64__
    int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (!strcmp(name, "avx2") && avx2) found = &kernels_avx2;
    if (!strcmp(name, "avx512") && avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl"))
        found = &kernels_avx512;
#endif
    if (found) kernels = found;
    return PyBool_FromLong(found != NULL);
}

/* glibc hands freed arrays back to the system, and each reuse then costs a page fault every 4 kB. */
static PyObject *py_keep_freed_memory(PyObject *self, PyObject *args) {
#ifdef __GLIBC__
    mallopt(M_MMAP_THRESHOLD, 16 << 20);
    mallopt(M_TRIM_THRESHOLD, 64 << 20);
#endif
    return NONE;
}

#define METHOD(name) {#name, py_##name, METH_VARARGS, NULL}
static PyMethodDef methods[] = {
    METHOD(bounded), METHOD(mixtures), METHOD(weighted_rows), METHOD(sum_by_id), METHOD(log_likelihoods),
    METHOD(cross), METHOD(coordinates), METHOD(scatter), METHOD(curvature), METHOD(invert), METHOD(sweep), METHOD(secant),
    METHOD(project), METHOD(spread),
    METHOD(parse_posteriors), METHOD(map_posteriors), METHOD(decompress),
    METHOD(cdf_cover), METHOD(cdf_count), METHOD(cdf_quantiles), METHOD(cdf_look_up),
    METHOD(select), METHOD(keep_freed_memory), {NULL},
};

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_native", NULL, -1, methods};

PyMODINIT_FUNC PyInit__native(void) {
    PyObject *created = PyModule_Create(&module);
    if (created && PyModule_AddIntConstant(created, "INTERFACE", 1)) Py_CLEAR(created); /* see compiled.py */
    return created;
}
