/* Python binding of the statistics that re-estimate a model; see twins/gmm_stats.py. */

#include "module.h"

enum { AHEAD = 12 }; /* frames are prefetched this many visits ahead */

/* An entry of posteriors, sorted by pdf, so that its position gives its pdf. */
typedef struct {
    int32_t frame;
    float weight;
} Visit;

/* A counting sort: pdf j gets the visits from starts[j] to starts[j + 1]. `starts` has pdfs + 2
 * zeros. */
static void sort_by_pdf(const Sparse *post, idx pdfs, int32_t *starts, Visit *visits) {
    for (idx e = 0; e < post->offsets[post->frames]; e++) starts[post->ids[e] + 2]++;
    for (idx pdf = 0; pdf < pdfs; pdf++) starts[pdf + 2] += starts[pdf + 1];
    for (idx t = 0; t < post->frames; t++)
        for (idx e = post->offsets[t]; e < post->offsets[t + 1]; e++)
            visits[starts[post->ids[e] + 1]++] = (Visit){t, post->weights[e]};
}

#define KERNELS "gmm_stats.h"
#include "instruction_sets.h"

FUNCTION(add_statistics) {
    PyObject *gaussians[3], *entries[3], *scored, *summed, *totals;
    PARSE("(OOO)OO(OOO)O", THREE(gaussians), &scored, &summed, THREE(entries), &totals);
    Matrix x = matrix(&call, scored, 0), y = matrix(&call, summed, 0);
    Mixtures gmm = model(&call, gaussians, x.cols);
    Sparse post = sparse(&call, entries, gmm.pdfs);
    Array sums = array(&call, totals, 'd', 2, WRITE);
    require(&call, x.rows == post.frames && y.rows == post.frames,
            "the frames and the posteriors differ in length");
    if (call.ok) shaped(&call, sums, gmm.offsets[gmm.pdfs], 1 + 2 * y.cols, 0);
    double total = 0;
    RUN(status = CHOSEN(add_statistics)(&gmm, x, y, &post, sums.data, &total));
    DONE(PyFloat_FromDouble(total));
}

MODULE(_gmm_stats, 1, METHOD(add_statistics))
