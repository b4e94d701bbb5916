/* Python binding of the update under a learned prior. twins/prior.py defines what it computes. */

#include "module.h"

#include "callback.h"

/* Matrices are unpadded, with the shapes of twins/prior.py. `find_change` sets `change` to the
 * curvature of `step`, and returns non-zero if it fails. */
typedef struct {
    idx d, rank, most_steps;
    double beta, tolerance, rest;
    double *w, *gradient, *step, *change;
    const double *left, *right, *own, *other, *values;
    const float *directions;
    int (*find_change)(void *context);
    void *context;
} Problem;

#define KERNELS "most_probable.h"
#include "instruction_sets.h"

static double *doubles(Call *call, PyObject *object, idx rows, idx columns, int flags) {
    Array a = array(call, object, 'd', columns ? 2 : 1, flags);
    shaped(call, a, rows, columns, 0);
    return a.data;
}

FUNCTION(most_probable) {
    PyObject *w, *gradient, *step, *change, *colouring[4], *directions, *values;
    Callback back;
    Problem p = {.find_change = call_back, .context = &back};
    Py_ssize_t most_steps;
    PARSE("OOd(OOOO)(OOd)OOO(nd)", &w, &gradient, &p.beta, THREE(colouring), &colouring[3],
          &directions, &values, &p.rest, &step, &change, &back.function, &most_steps, &p.tolerance);
    Array transform = array(&call, w, 'd', 2, WRITE), rows = array(&call, directions, 'f', 2, 0);
    idx d = transform.shape[0];
    shaped(&call, transform, d, d + 1, 0);
    shaped(&call, rows, rows.shape[0], d * (d + 1), 0);
    require(&call, d > 0, "the transform is empty");
    p.d = d, p.rank = rows.shape[0], p.most_steps = most_steps;
    p.w = transform.data, p.directions = rows.data;
    p.gradient = doubles(&call, gradient, d, d + 1, WRITE);
    p.step = doubles(&call, step, d, d + 1, WRITE);
    p.change = doubles(&call, change, d, d + 1, WRITE);
    p.left = doubles(&call, colouring[0], d, d, 0);
    p.right = doubles(&call, colouring[1], d + 1, d + 1, 0);
    p.own = doubles(&call, colouring[2], d, d, 0);
    p.other = doubles(&call, colouring[3], d, d, 0);
    p.values = doubles(&call, values, p.rank, 0, 0);
    if (call.ok) {
        back.call = &call, back.thread = PyEval_SaveThread();
        ENTER_MATH;
        status = CHOSEN(most_probable)(&p);
        LEAVE_MATH;
        PyEval_RestoreThread(back.thread);
    }
    DONE(NONE);
}

MODULE(_prior, 1, METHOD(most_probable))
