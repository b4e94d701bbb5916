/* Python bindings of the estimators' kernels: each checks every type, shape and index, then
 * releases the GIL. estimation.py allocates the results, and twins/ defines what each one computes.
 */

#include "module.h"

#ifdef __GLIBC__
#include <malloc.h>
#endif

#define KERNELS "estimation.h"
#include "instruction_sets.h"

/* ---- Frames ---- */

FUNCTION(bounded) {
    PyObject *o;
    float limit;
    PARSE("Of", &o, &limit);
    Array x = array(&call, o, 'f', 1, 0);
    DONE(PyBool_FromLong(CHOSEN(&kernels)->bounded(x.data, x.shape[0], limit)));
}

FUNCTION(mixtures) {
    PyObject *g[3], *p[3], *o[3];
    PARSE("(OOO)O(OOO)OO", THREE(g), &o[0], THREE(p), &o[1], &o[2]);
    Matrix x = matrix(&call, o[0], 0);
    Mixtures gmm = model(&call, g, x.cols);
    Sparse post = sparse(&call, p, gmm.pdfs);
    Array sums = array(&call, o[1], 'f', 2, WRITE | OPTIONAL),
          gammas = array(&call, o[2], 'f', 1, WRITE | OPTIONAL);
    require(&call, post.frames == x.rows, "posteriors and frames differ in length");
    require(&call, o[1] == Py_None || o[2] == Py_None, "sums and shares are asked for at once");
    if (sums.data) shaped(&call, sums, x.rows, gmm.width, 0);
    if (call.ok && gammas.data) {
        idx count = 0;
        for (idx e = 0; e < post.offsets[x.rows]; e++)
            count += gmm.offsets[post.ids[e] + 1] - gmm.offsets[post.ids[e]];
        shaped(&call, gammas, count, 0, 0);
    }
    double total = 0;
    RUN(status = CHOSEN(&kernels)->mixtures(&gmm, x, &post, sums.data, gammas.data, &total));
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
    require(&call, !x.data || (x.rows == post.frames && 2 * x.cols <= rows.shape[1]),
            "array shapes do not match");
    RUN(CHOSEN(&kernels)->weighted_rows(rows.data, rows.shape[1], &post, x, out.data));
    DONE(NONE);
}

FUNCTION(row_dots) {
    PyObject *o[5];
    PARSE("OOOOO", THREE(o), &o[3], &o[4]);
    Array a = array(&call, o[0], 'f', 2, 0), i = indices(&call, o[1], a.shape[0]);
    Array b = array(&call, o[2], 'f', 2, 0), j = indices(&call, o[3], b.shape[0]),
          out = array(&call, o[4], 'f', 1, WRITE);
    shaped(&call, i, out.shape[0], 0, 0);
    shaped(&call, j, out.shape[0], 0, 0);
    require(&call, a.shape[1] == b.shape[1] && a.shape[1] % 16 == 0,
            "rows must be padded to the same multiple of 16");
    RUN(CHOSEN(&kernels)->row_dots(a.data, i.data, b.data, j.data, out.shape[0], a.shape[1],
                                   out.data));
    DONE(NONE);
}

FUNCTION(sum_by_id) {
    PyObject *p[3], *o[2];
    PARSE("O(OOO)O", &o[0], THREE(p), &o[1]);
    Matrix x = matrix(&call, o[0], 0);
    Array out = array(&call, o[1], 'd', 2, WRITE);
    Sparse post = sparse(&call, p, out.shape[0]);
    require(&call, post.frames == x.rows, "posteriors and frames differ in length");
    require(&call, out.shape[1] == 1 + x.cols || out.shape[1] == 1 + 2 * x.cols,
            "array shapes do not match");
    RUN(status = CHOSEN(&kernels)->sum_by_id(x, &post, out.data, out.shape[1]));
    DONE(NONE);
}

FUNCTION(log_likelihoods) {
    PyObject *g[3], *o[2];
    PARSE("(OOO)OO", THREE(g), &o[0], &o[1]);
    Matrix x = matrix(&call, o[0], 0);
    Mixtures gmm = model(&call, g, x.cols);
    Array out = array(&call, o[1], 'f', 2, WRITE);
    shaped(&call, out, x.rows, gmm.pdfs, 0);
    RUN(status = CHOSEN(&kernels)->log_likelihoods(&gmm, x, out.data));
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
    RUN(status = CHOSEN(&kernels)->moments(x, a, out.data, NULL));
    DONE(NONE);
}

FUNCTION(scatter) {
    PyObject *o[3];
    PARSE("OOO", THREE(o));
    Matrix x = matrix(&call, o[0], 0), w = matrix(&call, o[1], 0);
    Array out = array(&call, o[2], 'd', 3, WRITE);
    shaped(&call, out, w.cols, x.cols + 1, x.cols + 1);
    require(&call, w.rows == x.rows, "weights and frames differ in length");
    RUN(status = CHOSEN(&kernels)->moments(x, w, NULL, out.data));
    DONE(NONE);
}

FUNCTION(gather) {
    PyObject *m[3], *p[3], *o[8];
    Gathering g = {0};
    PARSE("(OOO)OO(OOO)pO(OOO)OO", THREE(m), &o[0], &o[1], THREE(p), &g.by_gaussian, &o[2], &o[3],
          &o[4], &o[5], &o[6], &o[7]);
    g.x = matrix(&call, o[0], 0), g.adapted = matrix(&call, o[1], 0);
    idx d = g.x.cols;
    Mixtures gmm = model(&call, m, d);
    Sparse post = sparse(&call, p, !call.ok ? 0 : g.by_gaussian ? gmm.offsets[gmm.pdfs] : gmm.pdfs);
    require(&call, post.frames == g.x.rows && g.adapted.rows == g.x.rows && g.adapted.cols == d,
            "posteriors and frames differ in length");
    Array directions = array(&call, o[2], 'f', 2, OPTIONAL),
          gradient = array(&call, o[3], 'd', 2, WRITE);
    Array scatters = array(&call, o[4], 'd', 3, WRITE),
          totals = array(&call, o[5], 'd', 1, WRITE | (directions.data ? 0 : OPTIONAL));
    Array precisions = array(&call, o[7], 'f', 2, WRITE | OPTIONAL),
          kept = array(&call, o[6], 'f', 2, WRITE | (precisions.data ? 0 : OPTIONAL));
    g.rank = directions.data ? directions.shape[0] : d;
    shaped(&call, gradient, d, d + 1, 0);
    shaped(&call, scatters, g.rank, d + 1, d + 1);
    if (directions.data) shaped(&call, directions, g.rank, d, 0), shaped(&call, totals, d, 0, 0);
    if (precisions.data)
        shaped(&call, precisions, g.x.rows, d, 0), shaped(&call, kept, g.x.rows, d, 0);
    g.directions = directions.data, g.gradient = gradient.data, g.scatters = scatters.data,
    g.totals = totals.data;
    g.kept_x = kept.data, g.kept_precisions = precisions.data;
    RUN(status = CHOSEN(&kernels)->gather(&gmm, &post, &g));
    DONE(Py_BuildValue("ddn", g.count, g.score, (Py_ssize_t)g.used));
}

FUNCTION(curvature) {
    PyObject *o[4];
    PARSE("OOOO", THREE(o), &o[3]);
    Matrix x = matrix(&call, o[0], 0), b = matrix(&call, o[1], 0);
    Array step = array(&call, o[2], 'd', 2, 0), out = array(&call, o[3], 'd', 2, WRITE);
    shaped(&call, step, x.cols, x.cols + 1, 0);
    shaped(&call, out, x.cols, x.cols + 1, 0);
    require(&call, b.rows == x.rows && b.cols == x.cols, "weights and frames differ in shape");
    RUN(status = CHOSEN(&kernels)->curvature(x, b, step.data, out.data));
    DONE(NONE);
}

/* ---- Update ---- */

FUNCTION(log_det) {
    PyObject *o;
    PARSE("O", &o);
    Array a = array(&call, o, 'd', 2, STRIDED);
    shaped(&call, a, a.shape[0], a.shape[0], 0);
    double value = 0;
    if (call.ok) status = CHOSEN(&kernels)->log_det(a.data, a.shape[0], a.step, &value);
    DONE(PyFloat_FromDouble(value));
}

FUNCTION(invert) {
    PyObject *o[3];
    double tolerance;
    PARSE("OdOO", &o[0], &tolerance, &o[1], &o[2]);
    Array g = array(&call, o[0], 'd', 3, 0), mix = array(&call, o[1], 'd', 2, OPTIONAL);
    Array out = array(&call, o[2], 'd', 3, WRITE);
    idx size = g.shape[1], count = o[1] == Py_None ? g.shape[0] : mix.shape[0];
    shaped(&call, g, o[1] == Py_None ? count : mix.shape[1], size, size);
    shaped(&call, out, count, size, ROUND_UP(size, 8));
    RUN(status = CHOSEN(&kernels)->invert(g.data, g.shape[0], mix.data, count, size, tolerance,
                                          out.data, out.shape[2]));
    DONE(PyBool_FromLong(status == 0));
}

/* A float64 array with the shape of a transform in d dimensions. */
static double *transform(Call *call, PyObject *object, idx d, int flags) {
    Array a = array(call, object, 'd', 2, flags);
    shaped(call, a, d, d + 1, 0);
    return a.data;
}

/* The inverses of the G_i, as `invert` wrote them. */
static Array inverses(Call *call, PyObject *object, int flags) {
    Array g = array(call, object, 'd', 3, flags);
    shaped(call, g, g.shape[0], g.shape[0] + 1, ROUND_UP(g.shape[0] + 1, 8));
    return g;
}

FUNCTION(sweep) {
    PyObject *o[3];
    double beta;
    Py_ssize_t sweeps;
    PARSE("OOOdn", THREE(o), &beta, &sweeps);
    Array g = inverses(&call, o[1], 0);
    idx d = g.shape[0];
    double *w = transform(&call, o[0], d, WRITE), *targets = transform(&call, o[2], d, 0);
    RUN(status = CHOSEN(&kernels)->sweep(w, g.data, g.shape[2], targets, d, beta, sweeps));
    DONE(PyBool_FromLong(status == 0));
}

#include "callback.h"

FUNCTION(refine) {
    PyObject *o[5], *frames;
    Callback back;
    Refinement r = {.context = &back};
    Py_ssize_t sweeps, steps;
    PARSE("OOdOOOO!Onnd", &o[0], &o[1], &r.beta, &o[2], &o[3], &o[4], &PyTuple_Type, &frames,
          &back.function, &sweeps, &steps, &r.tolerance);
    Array g = inverses(&call, o[2], WRITE);
    r.inverses = g.data, r.d = g.shape[0], r.width = g.shape[2], r.sweeps = sweeps, r.steps = steps;
    r.w = transform(&call, o[0], r.d, WRITE), r.gradient = transform(&call, o[1], r.d, WRITE);
    r.step = transform(&call, o[3], r.d, WRITE), r.change = transform(&call, o[4], r.d, WRITE);
    r.batches = PyTuple_Size(frames) / 2, r.more = back.function == Py_None ? NULL : call_back;
    require(&call, r.batches <= MOST_BATCHES, "too many batches");
    for (idx k = 0; call.ok && k < r.batches; k++) {
        Matrix x = r.x[k] = matrix(&call, PyTuple_GetItem(frames, 2 * k), 0);
        Matrix b = r.b[k] = matrix(&call, PyTuple_GetItem(frames, 2 * k + 1), 0);
        require(&call, x.cols == r.d && b.cols == r.d && b.rows == x.rows,
                "weights and frames differ in shape");
    }
    double gain = 0;
    if (call.ok) {
        back.call = &call, back.thread = PyEval_SaveThread();
        ENTER_MATH;
        status = CHOSEN(&kernels)->refine(&r, &gain);
        LEAVE_MATH;
        PyEval_RestoreThread(back.thread);
    }
    DONE(status ? NONE : PyFloat_FromDouble(gain));
}

FUNCTION(closed_form) {
    PyObject *o[5];
    double beta, tolerance, gain = 0;
    PARSE("OOOOddO", THREE(o), &o[3], &beta, &tolerance, &o[4]);
    Array shared = array(&call, o[2], 'd', 2, 0), scales = array(&call, o[3], 'd', 1, 0);
    idx d = scales.shape[0];
    shaped(&call, shared, d + 1, d + 1, 0);
    double *w = transform(&call, o[0], d, 0), *gradient = transform(&call, o[1], d, 0);
    double *out = transform(&call, o[4], d, WRITE);
    RUN(status = CHOSEN(&kernels)->closed_form(w, gradient, shared.data, scales.data, d, beta,
                                               tolerance, out, &gain));
    DONE(Py_BuildValue("id", status, gain));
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
    require(&call, call.ok && counts.offsets[counts.frames] == deviations.rows,
            "array shapes do not match");
    RUN(status = CHOSEN(&kernels)->project(&counts, deviations, precisions, basis.data, rank,
                                           grams.data, linear.data, quadratic.data));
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
    require(&call, call.ok && counts.offsets[counts.frames] == deviations.rows,
            "array shapes do not match");
    RUN(CHOSEN(&kernels)->spread(&counts, deviations, means.data, rank, squares.data, left.data,
                                 right.data));
    DONE(NONE);
}

/* ---- Tables, and CDF matching ---- */

#include "cdf.h"
#include "decode.h"

/* ---- The module ---- */

/* glibc hands freed arrays back to the system, and each reuse then costs a page fault every 4 kB.
 */
static PyObject *py_keep_freed_memory(PyObject *self, PyObject *args) {
#ifdef __GLIBC__
    mallopt(M_MMAP_THRESHOLD, 16 << 20);
    mallopt(M_TRIM_THRESHOLD, 64 << 20);
#endif
    return NONE;
}

MODULE(_estimation, 2, METHOD(bounded), METHOD(mixtures), METHOD(weighted_rows), METHOD(row_dots),
       METHOD(sum_by_id), METHOD(log_likelihoods), METHOD(cross), METHOD(scatter), METHOD(gather),
       METHOD(curvature), METHOD(log_det), METHOD(invert), METHOD(sweep), METHOD(refine),
       METHOD(closed_form), METHOD(project), METHOD(spread), METHOD(join_matrices),
       METHOD(measure_posteriors), METHOD(join_posteriors), METHOD(map_posteriors),
       METHOD(cdf_cover), METHOD(cdf_count), METHOD(cdf_quantiles), METHOD(cdf_look_up),
       METHOD(keep_freed_memory))
