/* The kernels of CDF matching, with their Python faces. cdf.py defines what each computes. */

/* Bin 0 of dimension j starts at grid[0][j] * grid[1][j]; grid[1] holds the widths. */
static void count_frames(Matrix x, const float *weights, const double *grid, double *counts, idx bins) {
    for (idx j = 0; j < x.cols; j++) {
        double first = grid[j], scale = 1 / grid[x.cols + j], *row = counts + j * bins;
        for (idx t = 0; t < x.rows; t++) {
            double at = x.data[t * x.step + j] * scale;
            at = at > -0x1p40 ? MIN(at, 0x1p40) : -0x1p40; /* also tames NaN */
            double whole = (double)(int64_t)at, bin = whole - (whole > at) - first;
            row[bin > 0 ? (idx)MIN(bin, bins - 1) : 0] += weights ? weights[t] : 1;
        }
    }
}

/* The indices of the entries that are not zero; most runs of a short recording's histogram are. */
static idx occupied_bins(const double *row, idx bins, int32_t *found) {
    idx count = 0, i = 0;
    for (; i + 8 <= bins; i += 8) {
        uint64_t bits[8], any = 0;
        memcpy(bits, row + i, sizeof bits);
        UNROLL for (int k = 0; k < 8; k++) any |= bits[k];
        if (any) UNROLL for (int k = 0; k < 8; k++) found[count] = (int32_t)(i + k), count += row[i + k] > 0;
    }
    for (; i < bins; i++) found[count] = (int32_t)i, count += row[i] > 0;
    return count;
}

static int quantile_rows(const double *counts, idx dim, idx bins, const double *grid, const float *range,
                         float *out, idx steps, double *peaks) {
    int32_t *found = malloc((bins + 1) * sizeof *found);
    if (!found) return -1;
    for (idx j = 0; j < dim; j++, out += steps) {
        const double *row = counts + j * bins;
        idx count = occupied_bins(row, bins, found), k = 0;
        double total = 0, peak = 0, below = 0, last_rank = 0, last_value = range[j];
        for (idx i = 0; i < count; i++) total += row[found[i]], peak = MAX(peak, row[found[i]]);
        peaks[j] = peak;
        double step = total / steps;
        for (idx i = 0; i < count; i++) {
            double rank = below + row[found[i]] / 2, value = (grid[j] + found[i] + 0.5) * grid[dim + j];
            value = i == 0 ? range[j] : i == count - 1 ? range[dim + j] : value;
            for (; k < steps && (k + 0.5) * step < rank; k++)
                out[k] = last_value + (value - last_value) * (((k + 0.5) * step - last_rank) / (rank - last_rank));
            below += row[found[i]], last_rank = rank, last_value = value;
        }
        for (; k < steps; k++) out[k] = last_value;
    }
    free(found);
    return 0;
}

INLINE float mapped_value(double v, const float *from, const float *to, idx at, idx size, double slope, int nearest) {
    if (v < from[0] || at == size - 1) {
        double z = nearest ? to[at] : to[at] + slope * (v - from[at]);
        return MAX(MIN(z, FLT_MAX), -FLT_MAX);
    }
    double rise = v - from[at], gap = (double)from[at + 1] - from[at];
    return nearest ? to[at + (2 * rise > gap)] : to[at] + ((double)to[at + 1] - to[at]) * (rise / gap);
}

/* Eight binary searches run side by side, without branches, to hide the latency of their loads. */
static void look_up_frames(Matrix x, const float *source, const float *target, idx size, const float *slopes,
                           int nearest, float *out) {
    for (idx j = 0; j < x.cols; j++) {
        const float *from = source + j * size, *to = target + j * size;
        for (idx t = 0; t < x.rows; t += 8) {
            float v[8];
            idx at[8] = {0};
            UNROLL for (int k = 0; k < 8; k++) v[k] = x.data[MIN(t + k, x.rows - 1) * x.step + j];
            for (idx left = size; left > 1; left -= left / 2)
                UNROLL for (int k = 0; k < 8; k++) at[k] += left / 2 & -(idx)(from[at[k] + left / 2] <= v[k]);
            for (idx k = 0; k < MIN(8, x.rows - t); k++)
                out[(t + k) * x.cols + j] = mapped_value(v[k], from, to, at[k], size, slopes[j], nearest);
        }
    }
}

FUNCTION(cdf_count) {
    PyObject *o[4];
    PARSE("OOOO", THREE(o), &o[3]);
    Matrix x = matrix(&call, o[0], 0);
    Array weights = array(&call, o[1], 'f', 1, OPTIONAL), grid = array(&call, o[2], 'd', 2, 0);
    Array counts = array(&call, o[3], 'd', 2, WRITE);
    if (weights.data) shaped(&call, weights, x.rows, 0, 0);
    shaped(&call, grid, 2, x.cols, 0);
    shaped(&call, counts, x.cols, MAX(counts.shape[1], 1), 0);
    RUN(count_frames(x, weights.data, grid.data, counts.data, counts.shape[1]));
    DONE(NONE);
}

FUNCTION(cdf_quantiles) {
    PyObject *o[5];
    PARSE("OOOOO", THREE(o), &o[3], &o[4]);
    Array counts = array(&call, o[0], 'd', 2, 0), grid = array(&call, o[1], 'd', 2, 0);
    Array range = array(&call, o[2], 'f', 2, 0), out = array(&call, o[3], 'f', 2, WRITE);
    Array peaks = array(&call, o[4], 'd', 1, WRITE);
    idx dim = counts.shape[0];
    require(&call, counts.shape[1] < INT32_MAX, "there are too many bins");
    shaped(&call, grid, 2, dim, 0);
    shaped(&call, range, 2, dim, 0);
    shaped(&call, out, dim, MAX(out.shape[1], 1), 0);
    shaped(&call, peaks, dim, 0, 0);
    RUN(status = quantile_rows(counts.data, dim, counts.shape[1], grid.data, range.data, out.data, out.shape[1],
                               peaks.data));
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
    RUN(look_up_frames(x, source.data, target.data, source.shape[1], slopes.data, nearest, out.data));
    DONE(NONE);
}
