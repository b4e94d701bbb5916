/* Python bindings of the beam search. twins/search.py defines what it computes. */

#include "module.h"
#include "tokens.h"

/* Frames whose log-likelihoods by pdf are `scores`, whatever they hold. `frames` may be NULL. */
typedef struct {
    const int32_t *frames;
    const float *scores;
} Fixed;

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
    RUN(net = make_network(start, states, offsets.data, arcs.data, finals.data, pdf_of.data, pdfs));
    status = net ? 0 : OUT_OF_MEMORY;
    DONE(net ? PyCapsule_New(net, NETWORK, free_network) : NULL);
}

static PyObject *describe(const Path *path) {
    if (!path->words) return NONE;
    return Py_BuildValue("y#Odd", (const char *)path->words, path->num_words * (idx)sizeof(Word),
                         path->complete ? Py_True : Py_False, path->graph_cost,
                         path->acoustic_cost);
}

static void add_rounded(Call *call, PyObject *parts[3], idx d, Mixtures *gmm) {
    Array steps = array(call, parts[0], 'f', 2, 0), pairs = array(call, parts[1], 'i', 2, 0);
    Array terms = array(call, parts[2], 'f', 2, 0);
    shaped(call, steps, 2, d, 0);
    shaped(call, pairs, gmm->offsets[gmm->pdfs], ROUND_UP(d, 2), 0);
    shaped(call, terms, gmm->offsets[gmm->pdfs], 2, 0);
    gmm->steps = steps.data, gmm->pairs = pairs.data, gmm->terms = terms.data;
}

FUNCTION(best_path) {
    PyObject *capsule, *gaussians, *given, *guide, *rounded, *g[3], *r[3], *o[4], *f[2];
    Pruning pruning;
    PARSE("OOOO(ffiifp)(OOO)O(Of)", &capsule, &gaussians, &rounded, &o[0], &pruning.acoustic_scale,
          &pruning.beam, &pruning.min_active, &pruning.max_active, &pruning.most_gain,
          &pruning.by_windows, &o[1], &o[2], &o[3], &given, &guide, &pruning.guided_beam);
    const Network *net = PyCapsule_GetPointer(capsule, NETWORK);
    int ready = gaussians == Py_None;
    if (!net || (!ready && !PyArg_Parse(gaussians, "(OOO)", THREE(g)))) return NULL;
    if (given != Py_None && !PyArg_Parse(given, "(OO)", &f[0], &f[1])) return NULL;
    if (rounded != Py_None && !PyArg_Parse(rounded, "(OOO)", THREE(r))) return NULL;
    Matrix x = matrix(&call, o[0], 0);
    Mixtures gmm = ready ? (Mixtures){.pdfs = x.cols} : model(&call, g, x.cols);
    if (rounded != Py_None && !ready && call.ok) add_rounded(&call, r, x.cols, &gmm);
    Array alignment = array(&call, o[1], 'i', 1, WRITE);
    Array on_path = array(&call, o[2], 'f', 1, WRITE), pdfs = array(&call, guide, 'i', 1, OPTIONAL);
    shaped(&call, alignment, x.rows, 0, 0);
    shaped(&call, on_path, x.rows, 0, 0);
    if ((pruning.guide = pdfs.data)) shaped(&call, pdfs, x.rows, 0, 0);
    require(&call, gmm.pdfs == net->pdfs && x.rows < INT32_MAX,
            "the graph is for another number of pdfs");
    Fixed fixed = {0};
    if (given != Py_None) {
        Array frames = array(&call, f[0], 'i', 1, 0), scores = array(&call, f[1], 'f', 1, 0);
        shaped(&call, frames, x.rows, 0, 0);
        shaped(&call, scores, net->pdfs, 0, 0);
        fixed = (Fixed){frames.data, scores.data};
    }
    Array states = array(&call, o[3], 'i', 1, WRITE | OPTIONAL);
    if (states.data) shaped(&call, states, x.rows, 0, 0);
    Path path = {.alignment = alignment.data, .scores = on_path.data, .states = states.data};
    RUN(status = CHOSEN(best_path)(net, ready ? NULL : &gmm, x, &pruning, fixed, &path));
    if (status == NEGATIVE_CYCLE) {
        PyErr_SetString(PyExc_ArithmeticError, "a cycle of epsilon arcs has a negative cost");
        call.ok = 0;
    }
    PyObject *result = call.ok ? describe(&path) : NULL;
    free(path.words);
    return finish(&call, status, result);
}

FUNCTION(score_path) {
    PyObject *g[3], *o[3];
    PARSE("(OOO)OOO", THREE(g), THREE(o));
    Matrix x = matrix(&call, o[0], 0);
    Mixtures gmm = model(&call, g, x.cols);
    Array pdfs = array(&call, o[1], 'i', 1, 0), out = array(&call, o[2], 'f', 1, WRITE);
    shaped(&call, pdfs, x.rows, 0, 0);
    shaped(&call, out, x.rows, 0, 0);
    require(&call, x.rows < INT32_MAX, "there are too many frames");
    for (idx t = 0; call.ok && t < x.rows; t++)
        require(&call, ((const uint32_t *)pdfs.data)[t] < gmm.pdfs, "a pdf is out of range");
    RUN(status = CHOSEN(score_path)(&gmm, x, pdfs.data, out.data));
    DONE(NONE);
}

MODULE(_search, 5, METHOD(network), METHOD(best_path), METHOD(score_path))
