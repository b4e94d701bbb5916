/* What makes a file NAME.c the extension module qfmllr.kernels._NAME. Include this first, define
 * functions with the macros of arguments.h, and end with MODULE(_NAME, 1, METHOD(f), METHOD(g)).
 */
#pragma once

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#ifdef __x86_64__
#include <immintrin.h>
#endif

#include "arguments.h"

typedef enum { PLAIN, AVX2, AVX512 } Level;
static Level level = PLAIN;

/* select(name): use that instruction set from now on, if the processor has it; says whether it has.
 */
static PyObject *py_select(PyObject *self, PyObject *args) {
    const char *name;
    if (!PyArg_ParseTuple(args, "s", &name)) return NULL;
    int avx2 = 0, avx512 = 0;
#ifdef __x86_64__
    avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    avx512 = avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
             __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
#endif
    if (!strcmp(name, "plain")) level = PLAIN;
    else if (!strcmp(name, "avx2") && avx2) level = AVX2;
    else if (!strcmp(name, "avx512") && avx512) level = AVX512;
    else return Py_NewRef(Py_False);
    return Py_NewRef(Py_True);
}

#define METHOD(name) {#name, py_##name, METH_VARARGS, NULL}

/* Raise `interface`, here and where Python loads the module, whenever a signature changes. */
#define MODULE(name, interface, ...) \
    static PyMethodDef methods[] = {__VA_ARGS__, METHOD(select), {NULL}}; \
    static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, #name, NULL, -1, methods}; \
    PyMODINIT_FUNC PyInit_##name(void) { \
        PyObject *created = PyModule_Create(&module); \
        if (created && PyModule_AddIntConstant(created, "INTERFACE", interface)) \
            Py_CLEAR(created); \
        return created; \
    }
