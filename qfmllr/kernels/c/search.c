/* Python bindings of the beam search. twins/search.py defines what it computes. */

#include "module.h"
#include "tokens.h"

#define KERNELS "beam_search.h"
#include "instruction_sets.h"

static const char NETWORK[] = "qfmllr.network";

static void free_network(PyObject *capsule) { free(PyCapsule_GetPointer(capsule, NETWORK)); }

FUNCTION(network) {
    PyObject *o[4];
    int start, pdfs;
    PARSE("(iOOO)Oi", &start, THREE(o), &o[3], &pdfs);
    Array arcs = array(&call, o[1], 'i', 2, 0), finals = array(&call, o[2], 'f', 1, 0);
    Array offsets = ranges(&call, o[0], arcs.shape[0], 0), pdf_of = array(&call, o[3], 'i', 1, 0);
    idx states = finals.shape[0];
    shaped(&call, offsets, states + 1, 0, 0);
    require(&call, arcs.shape[1] == 4 && 0 <= start && start < states && pdfs > 0,
            "the graph is malformed");
    require(&call,
            call.ok && arcs_are_valid(arcs.data, arcs.shape[0], states, pdf_of.data,
                                      pdf_of.shape[0], pdfs),
            "an arc is out of range");
    Network *net = NULL;
    if (call.ok)
        net = make_network(start, states, offsets.data, arcs.data, finals.data, pdf_of.data, pdfs);
    status = net ? 0 : OUT_OF_MEMORY;
    DONE(net ? PyCapsule_New(net, NETWORK, free_network) : NULL);
}

static PyObject *describe(const Path *path) {
    if (!path->words) return NONE;
    return Py_BuildValue("y#Odd", (const char *)path->words, path->num_words * (idx)sizeof(Word),
                         path->complete ? Py_True : Py_False, path->graph_cost,
                         path->acoustic_cost);
}

FUNCTION(best_path) {
    PyObject *capsule, *gaussians, *g[3], *o[2];
    Pruning pruning;
    PARSE("OOO(ffii)O", &capsule, &gaussians, &o[0], &pruning.acoustic_scale, &pruning.beam,
          &pruning.min_active, &pruning.max_active, &o[1]);
    const Network *net = PyCapsule_GetPointer(capsule, NETWORK);
    int ready = gaussians == Py_None;
    if (!net || (!ready && !PyArg_Parse(gaussians, "(OOO)", THREE(g)))) return NULL;
    Matrix x = matrix(&call, o[0], 0);
    Mixtures gmm = ready ? (Mixtures){.pdfs = x.cols} : model(&call, g, x.cols);
    Array alignment = array(&call, o[1], 'i', 1, WRITE);
    shaped(&call, alignment, x.rows, 0, 0);
    require(&call, gmm.pdfs == net->pdfs && x.rows < INT32_MAX,
            "the graph is for another number of pdfs");
    Path path = {.alignment = alignment.data};
    RUN(status = CHOSEN(best_path)(net, ready ? NULL : &gmm, x, &pruning, &path));
    if (status == NEGATIVE_CYCLE) {
        PyErr_SetString(PyExc_ArithmeticError, "a cycle of epsilon arcs has a negative cost");
        call.ok = 0;
    }
    PyObject *result = call.ok ? describe(&path) : NULL;
    free(path.words);
    return finish(&call, status, result);
}

MODULE(_search, 1, METHOD(network), METHOD(best_path))
