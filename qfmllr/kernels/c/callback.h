/* Lets a kernel call a Python function. Include it after module.h. */
#pragma once

typedef struct {
    PyObject *function;
    PyThreadState *thread;
    Call *call;
} Callback;

/* Call a Python function from a kernel, which runs without the GIL. */
static int call_back(void *context) {
    Callback *back = context;
    PyEval_RestoreThread(back->thread);
    PyObject *result = PyObject_CallNoArgs(back->function);
    back->call->ok = result != NULL;
    Py_XDECREF(result);
    back->thread = PyEval_SaveThread();
    return !back->call->ok;
}
