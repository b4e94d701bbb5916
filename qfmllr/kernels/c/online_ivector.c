/* Python binding of the kernels of Kaldi's i-vectors; see twins/online_ivector.py. */

#include "module.h"

/* Two sets of statistics that fill up a short window, and the most frames that each may give. */
typedef struct {
    const double *stats;
    double most[2];
    idx window;
    int variances;
} Normalisation;

/* The UBM has a column for each Gaussian. */
typedef struct {
    Matrix ubm;
    const float *weights;
    idx most;
    float min_post, scale;
} Selection;

/* Numbers in 16 bits: see `compact` in the twin. */
enum { RUN_LENGTH = 64 };
typedef struct {
    float scale;
    int16_t codes[RUN_LENGTH];
} Run;
typedef struct {
    const Run *data;
    const float *units;
    idx runs; /* for each Gaussian */
} Table;

/* An extractor of `gaussians` x d x n. Its vectors have `width` numbers, and its triangles `area`.
 */
typedef struct {
    const float *means;
    Table linear, quadratic;
    idx gaussians, d, n, width, area;
} Extractor;

/* The sums of one speaker, and the latest i-vector less the prior mean. */
typedef struct {
    float *quadratic, *linear, *ivector;
    double count, max_count;
} Speaker;

/* An entry of posteriors; or, without its frame, all that a period gave to a Gaussian. */
typedef struct {
    int32_t frame, period, gaussian;
    float weight;
} Share;

enum { NUM_CG_STEPS = 15, WORK_VECTORS = NUM_CG_STEPS + 5, FRAMES_A_BLOCK = 48 };
#define SMALL_RESIDUAL 1e-4f

#define KERNELS "online_ivector.h"
#include "instruction_sets.h"

FUNCTION(online_cmvn) {
    PyObject *feats, *priors, *normalised;
    Normalisation plan;
    PARSE("OnO(dd)pO", &feats, &plan.window, &priors, &plan.most[0], &plan.most[1], &plan.variances,
          &normalised);
    Matrix x = matrix(&call, feats, 0);
    Array stats = array(&call, priors, 'd', 3, 0), out = array(&call, normalised, 'f', 2, WRITE);
    shaped(&call, stats, 2, 2, x.cols + 1);
    shaped(&call, out, MIN(out.shape[0], x.rows), x.cols, 0);
    require(&call, plan.window > 0, "the window is empty");
    plan.stats = stats.data;
    RUN(status = CHOSEN(online_cmvn)(&plan, x, x.rows - out.shape[0], out.data));
    DONE(NONE);
}

FUNCTION(select_gaussians) {
    PyObject *ubm, *feats, *frame_weights, *parts[3];
    Selection plan;
    PARSE("OOOnff(OOO)", &ubm, &feats, &frame_weights, &plan.most, &plan.min_post, &plan.scale,
          THREE(parts));
    Matrix x = matrix(&call, feats, 0);
    Array weights = array(&call, frame_weights, 'f', 1, OPTIONAL);
    Array offsets = array(&call, parts[0], 'i', 1, WRITE);
    Array ids = array(&call, parts[1], 'i', 1, WRITE),
          shares = array(&call, parts[2], 'f', 1, WRITE);
    plan.ubm = matrix(&call, ubm, 0);
    plan.weights = weights.data;
    require(&call, plan.ubm.rows == 2 * x.cols + 1 && plan.ubm.cols && plan.ubm.cols % 16 == 0,
            "the UBM does not fit the frames");
    require(&call, plan.most > 0 && plan.most <= plan.ubm.cols && x.rows * plan.most < INT32_MAX,
            "too many or too few Gaussians are wanted");
    if (weights.data) shaped(&call, weights, x.rows, 0, 0);
    shaped(&call, offsets, x.rows + 1, 0, 0);
    shaped(&call, ids, x.rows * plan.most, 0, 0);
    shaped(&call, shares, x.rows * plan.most, 0, 0);
    double total = 0;
    RUN(status = CHOSEN(select_gaussians)(&plan, x, offsets.data, ids.data, shares.data, &total));
    DONE(PyFloat_FromDouble(total));
}

static float *floats(Call *call, PyObject *object, idx length) {
    Array a = array(call, object, 'f', 1, WRITE);
    shaped(call, a, length, 0, 0);
    return a.data;
}

static Table table(Call *call, PyObject *parts[2], idx gaussians, idx length) {
    Array runs = array(call, parts[0], 'f', 3, 0);
    length = ROUND_UP(length, RUN_LENGTH);
    shaped(call, runs, gaussians, length / RUN_LENGTH, sizeof(Run) / 4);
    return (Table){runs.data, floats(call, parts[1], length), runs.shape[1]};
}

FUNCTION(online_ivectors) {
    PyObject *centres, *linear[2], *quadratic[2], *feats, *entries[3], *periods, *sums[3],
        *ivectors;
    Speaker speaker;
    PARSE("(O(OO)(OO))O(OOO)O(OOO)ddO", &centres, &linear[0], &linear[1], &quadratic[0],
          &quadratic[1], &feats, THREE(entries), &periods, THREE(sums), &speaker.count,
          &speaker.max_count, &ivectors);
    Matrix x = matrix(&call, feats, 0);
    Array means = array(&call, centres, 'f', 2, 0);
    Array out = array(&call, ivectors, 'f', 2, WRITE);
    Extractor e = {means.data, .gaussians = means.shape[0], .d = x.cols, .n = out.shape[1]};
    e.width = ROUND_UP(e.n, 16);
    for (idx row = 0; row < ROUND_UP(e.n, 4); row++) e.area += ROUND_UP(row + 1, 16);
    shaped(&call, means, e.gaussians, e.d, 0);
    e.linear = table(&call, linear, e.gaussians, e.d * e.width);
    e.quadratic = table(&call, quadratic, e.gaussians, e.area);
    Sparse post = sparse(&call, entries, e.gaussians);
    Array bounds = ranges(&call, periods, x.rows, 0);
    require(&call, post.frames == x.rows, "the frames and the posteriors differ in length");
    require(&call, out.shape[0] == bounds.shape[0] - 1, "there must be a row for each period");
    speaker.quadratic = floats(&call, sums[0], e.area);
    speaker.linear = floats(&call, sums[1], e.width);
    speaker.ivector = floats(&call, sums[2], e.width);
    RUN(status = CHOSEN(online_ivectors)(&e, x, &post, bounds.data, bounds.shape[0] - 1, &speaker,
                                         out.data));
    DONE(PyFloat_FromDouble(speaker.count));
}

FUNCTION(solve_packed) {
    PyObject *matrices, *vectors, *results;
    PARSE("OOO", &matrices, &vectors, &results);
    Array a = array(&call, matrices, 'd', 2, WRITE), b = array(&call, vectors, 'd', 3, WRITE);
    Array log_dets = array(&call, results, 'd', 1, WRITE);
    idx count = b.shape[0], n = b.shape[2];
    shaped(&call, a, count, n * (n + 1) / 2, 0);
    shaped(&call, log_dets, count, 0, 0);
    RUN(status = CHOSEN(solve_packed)(a.data, b.data, count, b.shape[1], n, log_dets.data));
    DONE(NONE);
}

MODULE(_online_ivector, 1, METHOD(online_cmvn), METHOD(select_gaussians), METHOD(online_ivectors),
       METHOD(solve_packed))
