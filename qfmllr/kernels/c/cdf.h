/* The kernels of CDF matching, with their Python bindings. twins/cdf.py defines what each computes.
 */

/* The occupied bins of a histogram with `size` bins a dimension. */
typedef struct {
    int32_t *bins;
    double *counts;
    idx length, size;
} Bins;

static void cover_frames(Matrix x, idx size, float *extremes, double *grid) {
    float *lows = extremes, *highs = extremes + x.cols;
    for (idx t = 0; t < x.rows; t++)
        for (idx j = 0; j < x.cols; j++) {
            float v = x.data[t * x.step + j];
            lows[j] = MIN(v, lows[j]), highs[j] = MAX(v, highs[j]);
        }
    for (idx j = 0; j < x.cols; j++) {
        double low = lows[j] += 0.0f, high = highs[j] += 0.0f; /* -0 becomes 0 */
        int exponent = 0;
        frexp(MAX((high - low) / size, MAX(MAX(-low, high) * 0x1p-26, 0x1p-126)), &exponent);
        double width = ldexp(0.5, exponent);
        for (int tries = 0; tries < 4 && floor(high / width) - floor(low / width) >= size; tries++)
            width *= 2;
        grid[j] = floor(low / width), grid[x.cols + j] = width;
    }
}

INLINE int64_t floored(double value) {
    value = value > -0x1p40 ? value : -0x1p40; /* also replaces NaN */
    value = value < 0x1p40 ? value : 0x1p40;
    int64_t whole = (int64_t)value;
    return whole - (whole > value);
}

/* A dimension is counted in a dense row; a bit for each bin then finds the occupied ones. */
static int count_frames(Matrix x, const float *weights, const double *grid, Bins old, Bins *out) {
    idx size = old.size, words = (size + 63) / 64, e = 0;
    double *row = scratch((size + words) * 8);
    if (!row) return -1;
    uint64_t *seen = (uint64_t *)(row + size);
    for (idx j = 0; j < x.cols; j++) {
        for (; e < old.length && old.bins[e] < (j + 1) * size; e++) {
            idx bin = MAX(old.bins[e] - j * size, 0);
            row[bin] += old.counts[e], seen[bin >> 6] |= 1ull << (bin & 63);
        }
        int64_t first = floored(grid[j]);
        double scale = 1 / grid[x.cols + j];
        for (idx t = 0; t < x.rows; t++) {
            idx bin = floored(x.data[t * x.step + j] * scale) - first;
            bin = MIN(MAX(bin, 0), size - 1);
            row[bin] += weights ? weights[t] : 1, seen[bin >> 6] |= 1ull << (bin & 63);
        }
        for (idx word = 0; word < words; seen[word++] = 0)
            for (uint64_t bits = seen[word]; bits; bits &= bits - 1) {
                idx bin = 64 * word + __builtin_ctzll(bits);
                out->bins[out->length] = (int32_t)(j * size + bin),
                out->counts[out->length++] = row[bin];
                row[bin] = 0;
            }
    }
    free(row);
    return 0;
}

static void quantile_rows(Bins h, idx dim, const double *grid, const float *extremes,
                          const double *levels, idx steps, float *out, double *peaks) {
    for (idx j = 0, end = 0; j < dim; j++, out += steps) {
        idx start = end, k = 0;
        double total = 0, peak = 0, below = 0, last_rank = 0, last_value = extremes[j];
        for (; end < h.length && h.bins[end] < (j + 1) * h.size; end++)
            total += h.counts[end], peak = MAX(peak, h.counts[end]);
        peaks[j] = peak;
        for (idx e = start; e < end; e++) {
            double rank = below + h.counts[e] / 2,
                   value = (grid[j] + (h.bins[e] - j * h.size) + 0.5) * grid[dim + j];
            value = e == start ? extremes[j] : e == end - 1 ? extremes[dim + j] : value;
            for (; k < steps && levels[k] * total < rank; k++) {
                double share = (levels[k] * total - last_rank) / (rank - last_rank);
                out[k] = MIN(last_value + (value - last_value) * share, value);
            }
            below += h.counts[e], last_rank = rank, last_value = value;
        }
        for (; k < steps; k++) out[k] = last_value;
    }
}

INLINE float mapped_value(double v, const float *from, const float *to, idx at, idx size,
                          double slope, int nearest) {
    if (v < from[0] || at == size - 1) {
        double z = nearest ? to[at] : to[at] + slope * (v - from[at]);
        return MAX(MIN(z, FLT_MAX), -FLT_MAX);
    }
    double rise = v - from[at], gap = (double)from[at + 1] - from[at];
    return nearest ? to[at + (2 * rise > gap)]
                   : to[at] + ((double)to[at + 1] - to[at]) * (rise / gap);
}

/* Eight binary searches run side by side, without branches, to hide the latency of their loads. */
static void look_up_frames(Matrix x, const float *source, const float *target, idx size,
                           const float *slopes, int nearest, float *out) {
    for (idx j = 0; j < x.cols; j++) {
        const float *from = source + j * size, *to = target + j * size;
        for (idx t = 0; t < x.rows; t += 8) {
            float v[8];
            idx at[8] = {0};
            UNROLLED_FOR (int k = 0; k < 8; k++) v[k] = x.data[MIN(t + k, x.rows - 1) * x.step + j];
            for (idx left = size; left > 1; left -= left / 2)
                UNROLLED_FOR (int k = 0; k < 8; k++)
                    at[k] += left / 2 & -(idx)(from[at[k] + left / 2] <= v[k]);
            for (idx k = 0; k < MIN(8, x.rows - t); k++)
                out[(t + k) * x.cols + j] =
                    mapped_value(v[k], from, to, at[k], size, slopes[j], nearest);
        }
    }
}

/* Like RUN, but keeps subnormal numbers: a file's grid must not depend on which kernels read it. */
#define RUN_EXACTLY(statement) \
    if (call.ok) { \
        Py_BEGIN_ALLOW_THREADS \
        statement; \
        Py_END_ALLOW_THREADS \
    }

/* A histogram as (bins, counts), whose dim * size bins must have int32 indices. */
static Bins bins_of(Call *call, PyObject *parts[2], idx dim, idx size, int flags) {
    Array bins = array(call, parts[0], 'i', 1, flags),
          counts = array(call, parts[1], 'd', 1, flags);
    shaped(call, counts, bins.shape[0], 0, 0);
    require(call, size > 0 && dim <= INT32_MAX / size, "the number of bins is out of range");
    return (Bins){bins.data, counts.data, bins.shape[0], size};
}

FUNCTION(cdf_cover) {
    PyObject *o[3];
    idx size;
    PARSE("OnOO", &o[0], &size, &o[1], &o[2]);
    Matrix x = matrix(&call, o[0], 0);
    Array extremes = array(&call, o[1], 'f', 2, WRITE), grid = array(&call, o[2], 'd', 2, WRITE);
    shaped(&call, extremes, 2, x.cols, 0);
    shaped(&call, grid, 2, x.cols, 0);
    RUN_EXACTLY(cover_frames(x, size, extremes.data, grid.data));
    DONE(NONE);
}

FUNCTION(cdf_count) {
    PyObject *o[3], *p[2], *q[2];
    idx size;
    PARSE("OOOn(OO)(OO)", THREE(o), &size, &p[0], &p[1], &q[0], &q[1]);
    Matrix x = matrix(&call, o[0], 0);
    Array weights = array(&call, o[1], 'f', 1, OPTIONAL), grid = array(&call, o[2], 'd', 2, 0);
    Bins old = bins_of(&call, p, x.cols, size, 0), out = bins_of(&call, q, x.cols, size, WRITE);
    if (weights.data) shaped(&call, weights, x.rows, 0, 0);
    shaped(&call, grid, 2, x.cols, 0);
    require(&call, call.ok && out.length >= MIN(x.cols * size, old.length + x.rows * x.cols),
            "the output is too short");
    out.length = 0;
    RUN_EXACTLY(status = count_frames(x, weights.data, grid.data, old, &out));
    DONE(PyLong_FromSsize_t(out.length));
}

FUNCTION(cdf_quantiles) {
    PyObject *p[2], *o[5];
    idx size;
    PARSE("(OO)nOOOOO", &p[0], &p[1], &size, THREE(o), &o[3], &o[4]);
    Array grid = array(&call, o[0], 'd', 2, 0), extremes = array(&call, o[1], 'f', 2, 0);
    Array levels = array(&call, o[2], 'd', 1, 0), out = array(&call, o[3], 'f', 2, WRITE);
    Array peaks = array(&call, o[4], 'd', 1, WRITE);
    idx dim = peaks.shape[0];
    Bins histogram = bins_of(&call, p, dim, size, 0);
    shaped(&call, grid, 2, dim, 0);
    shaped(&call, extremes, 2, dim, 0);
    shaped(&call, out, dim, levels.shape[0], 0);
    RUN_EXACTLY(quantile_rows(histogram, dim, grid.data, extremes.data, levels.data, out.shape[1],
                              out.data, peaks.data));
    DONE(NONE);
}

FUNCTION(cdf_look_up) {
    PyObject *o[5];
    int nearest;
    PARSE("OOOOpO", THREE(o), &o[3], &nearest, &o[4]);
    Matrix x = matrix(&call, o[0], 0);
    Array source = array(&call, o[1], 'f', 2, 0), target = array(&call, o[2], 'f', 2, 0);
    Array slopes = array(&call, o[3], 'f', 1, 0), out = array(&call, o[4], 'f', 2, WRITE);
    shaped(&call, source, x.cols, MAX(source.shape[1], 1), 0);
    shaped(&call, target, x.cols, source.shape[1], 0);
    shaped(&call, slopes, x.cols, 0, 0);
    shaped(&call, out, x.rows, x.cols, 0);
    RUN_EXACTLY(look_up_frames(x, source.data, target.data, source.shape[1], slopes.data, nearest,
                               out.data));
    DONE(NONE);
}
