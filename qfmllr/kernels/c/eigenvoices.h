/* The two passes of i-vector training. Included once for each instruction set.
 *
 * The entries of many utterances come sorted by Gaussian, so a Gaussian's block of the basis, or of
 * the accumulators, is read from memory once for all of them. `counts` has a row for each
 * Gaussian, and its ids are utterances; row e of `deviations` belongs to its entry e.
 */

/* out += the weighted sum of the rows, for (d, rank) rows; two sums at a time hide the latency of
 * the additions. */
INLINE void NAME(add_combination)(const float *weights, const float *rows, idx d, idx rank,
                                  double *out) {
    idx r = 0;
#define COLUMNS(type, count) \
    for (; r + count <= rank; r += count) { \
        type even = {0}, odd = {0}; \
        idx j = 0; \
        for (; j + 1 < d; j += 2) { \
            even += weights[j] * *(const type *)(rows + j * rank + r); \
            odd += weights[j + 1] * *(const type *)(rows + (j + 1) * rank + r); \
        } \
        if (j < d) even += weights[j] * *(const type *)(rows + j * rank + r); \
        float sum[count]; \
        *(type *)sum = even + odd; \
        for (int k = 0; k < count; k++) out[r + k] += sum[k]; \
    }
    COLUMNS(vf, LANES) COLUMNS(f4, 4) COLUMNS(float, 1)
#undef COLUMNS
}

static int NAME(project)(const Sparse *counts, Matrix deviations, Matrix precisions,
                         const float *basis, idx rank, const float *grams, double *linear,
                         float *quadratic) {
    idx d = deviations.cols, size = rank * (rank + 1) / 2;
    float *scaled = scratch(d * sizeof(float));
    if (!scaled) return -1;
    for (idx m = 0; m < counts->frames; m++)
        for (idx e = counts->offsets[m]; e < counts->offsets[m + 1]; e++) {
            const float *s = deviations.data + e * deviations.step,
                        *p = precisions.data + m * precisions.step;
            for (idx j = 0; j < d; j++) scaled[j] = s[j] * p[j];
            NAME(add_combination)(scaled, basis + m * d * rank, d, rank,
                                  linear + counts->ids[e] * rank);
            const float n = counts->weights[e], *restrict gram = grams + m * size;
            float *restrict to = quadratic + counts->ids[e] * size;
            for (idx k = 0; k < size; k++) to[k] += n * gram[k];
        }
    free(scaled);
    return 0;
}

static void NAME(spread)(const Sparse *counts, Matrix deviations, const double *means, idx rank,
                         const double *squares, double *left, double *right) {
    idx d = deviations.cols, size = rank * (rank + 1) / 2;
    for (idx m = 0; m < counts->frames; m++, left += size, right += d * rank)
        for (idx e = counts->offsets[m]; e < counts->offsets[m + 1]; e++) {
            const float *s = deviations.data + e * deviations.step;
            const double *square = squares + counts->ids[e] * size;
            const double n = counts->weights[e], *mean = means + counts->ids[e] * rank;
            for (idx k = 0; k < size; k++) left[k] += n * square[k];
            idx r = 0;
            for (; r + LANES / 2 <= rank; r += LANES / 2) {
                vd y = VD(mean + r);
                for (idx j = 0; j < d; j++) VD(right + j * rank + r) += (double)s[j] * y;
            }
            for (; r < rank; r++) {
                double y = mean[r];
                for (idx j = 0; j < d; j++) right[j * rank + r] += s[j] * y;
            }
        }
}
