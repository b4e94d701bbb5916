/* The statistics that re-estimate a model. Included once for each instruction set.
 *
 * With the entries sorted by pdf, a pdf's work is two matrix products around a softmax: its frames
 * by its Gaussians give the scores, and the posteriors by the frames give the sums.
 */

/* row = [x, x^2] */
INLINE void NAME(with_squares)(float *row, const float *x, idx d) {
    EACH_COLUMN(d, (row[j] = x[j], row[d + j] = x[j] * x[j]),
                (VF(row + j) = VF(x + j), VF(row + d + j) = VF(x + j) * VF(x + j)));
}

/* Lay a pdf's Gaussians across the lanes, in columns that multiply [x, x^2]. Spare lanes score
 * -inf. */
static void NAME(transpose_pdf)(const Mixtures *gmm, idx pdf, idx d, idx lanes, float *columns,
                                float *constants) {
    idx first = gmm->offsets[pdf], count = gmm->offsets[pdf + 1] - first;
    for (idx j = 0; j < 2 * d; j++) VF(columns + (j + 1) * lanes - LANES) = (vf){0};
    VF(constants + lanes - LANES) = NAME(splat)(-INFINITY);
    for (idx m = 0; m < count; m++) {
        const float *row = gmm->rows + (first + m) * gmm->width;
        constants[m] = gmm->constants[first + m];
        for (idx j = 0; j < d; j++) {
            columns[j * lanes + m] = row[j];
            columns[(d + j) * lanes + m] = -0.5f * row[d + j];
        }
    }
}

/* Turn n rows of scores into posteriors times the visits' weights, which are summed in `counts`.
 * The result is the weighted log-likelihood. */
static double NAME(softmax_rows)(float *scores, const float *constants, idx lanes,
                                 const Visit *visits, idx n, float *counts) {
    float peaks[BLOCK + LANES] = {0}, masses[BLOCK + LANES] = {0};
    for (idx i = 0; i < n; i++) {
        vf peak = NAME(splat)(-FLT_MAX);
        for (idx m = 0; m < lanes; m += LANES)
            peak = NAME(vmax)(peak, VF(scores + i * lanes + m) += VF(constants + m));
        peaks[i] = NAME(hmax)(peak);
    }
    for (idx i = 0; i < n; i++) {
        float *row = scores + i * lanes;
        vf mass = {0};
        for (idx m = 0; m < lanes; m += LANES)
            mass += VF(row + m) = NAME(vexp)(VF(row + m) - peaks[i]);
        masses[i] = NAME(hsum)(mass);
    }
    memset(counts, 0, lanes * sizeof(float));
    for (idx i = 0; i < n; i++) {
        float scale = visits[i].weight / masses[i];
        for (idx m = 0; m < lanes; m += LANES)
            VF(counts + m) += VF(scores + i * lanes + m) *= scale;
    }
    for (idx i = 0; i < n; i += LANES) VF(peaks + i) += NAME(vlog)(VF(masses + i));
    double total = 0;
    for (idx i = 0; i < n; i++) total += (double)visits[i].weight * peaks[i];
    return total;
}

/* sums[m] += gamma [1, y, y^2], where gamma is Gaussian m's posterior given x. -1 if out of memory.
 */
static int NAME(add_statistics)(const Mixtures *gmm, Matrix x, Matrix y, const Sparse *post,
                                double *sums, double *total) {
    idx most = 0, entries = post->offsets[post->frames], x_width = gmm->width,
        y_width = ROUND_UP(2 * y.cols, 16);
    for (idx pdf = 0; pdf < gmm->pdfs; pdf++)
        most = MAX(most, gmm->offsets[pdf + 1] - gmm->offsets[pdf]);
    most = ROUND_UP(most, 16);
    Arena arena = {0};
    float *x_rows, *y_rows, *columns, *constants, *scores, *counts, *partial;
    int32_t *starts;
    Visit *visits;
    for (int filled = 0; filled < 2; filled++) {
        x_rows = TAKE(float, BLOCK * x_width), y_rows = TAKE(float, BLOCK * y_width);
        columns = TAKE(float, x_width * most), constants = TAKE(float, most), counts = TAKE(float, most);
        scores = TAKE(float, BLOCK * most), partial = TAKE(float, most * y_width);
        starts = TAKE(int32_t, gmm->pdfs + 2), visits = TAKE(Visit, entries + AHEAD);
        if (!filled && !fill_arena(&arena)) return -1;
    }
    int same = x.data == y.data && x.cols == y.cols && x.step == y.step;
    if (same) y_rows = x_rows;

    sort_by_pdf(post, gmm->pdfs, starts, visits);
    for (idx pdf = 0; pdf < gmm->pdfs; pdf++) {
        idx first = gmm->offsets[pdf], count = gmm->offsets[pdf + 1] - first,
            lanes = ROUND_UP(count, LANES);
        if (starts[pdf] < starts[pdf + 1])
            NAME(transpose_pdf)(gmm, pdf, x.cols, lanes, columns, constants);
        for (idx at = starts[pdf]; at < starts[pdf + 1]; at += BLOCK) {
            idx n = MIN(BLOCK, starts[pdf + 1] - at);
            for (idx i = 0; i < n; i++) {
                const float *later = x.data + visits[at + i + AHEAD].frame * x.step;
                for (idx j = 0; j < x.cols; j += 16) __builtin_prefetch(later + j);
                NAME(with_squares)(x_rows + i * x_width, x.data + visits[at + i].frame * x.step,
                                   x.cols);
                if (!same)
                    NAME(with_squares)(y_rows + i * y_width, y.data + visits[at + i].frame * y.step,
                                       y.cols);
            }
            NAME(gemm)(n, count, 2 * x.cols, x_rows, x_width, 1, columns, lanes, scores, lanes, 0);
            *total += NAME(softmax_rows)(scores, constants, lanes, visits + at, n, counts);
            NAME(gemm)(count, 2 * y.cols, n, scores, 1, lanes, y_rows, y_width, partial, y_width,
                       0);
            for (idx m = 0; m < count; m++) {
                double *restrict to = sums + (first + m) * (1 + 2 * y.cols);
                to[0] += counts[m];
                for (idx j = 0; j < 2 * y.cols; j++) to[1 + j] += partial[m * y_width + j];
            }
        }
    }
    free(arena.start);
    return 0;
}
