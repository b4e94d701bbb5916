/* Passes over frames with a model or its posteriors. Included once for each instruction set. */

/* out[0 : vectors * LANES] += sum over m of weights[m] * rows[m]; `vectors` is a constant.
 * Also prefetches the rows `ahead` of these, which a later frame will need. */
INLINE void NAME(blend)(int vectors, const float *rows, idx width, const float *weights, idx count,
                        idx ahead, float *out) {
    vf sum[10];
    UNROLLED_FOR (int j = 0; j < vectors; j++) sum[j] = VF(out + j * LANES);
    for (idx m = 0; m < count; m++, rows += width)
        UNROLLED_FOR (int j = 0; j < vectors; j++) {
            sum[j] += weights[m] * VF(rows + j * LANES);
            if (j * LANES % 16 == 0)
                __builtin_prefetch((const void *)((uintptr_t)rows + 4 * (ahead + j * LANES)), 0, 2);
        }
    UNROLLED_FOR (int j = 0; j < vectors; j++) VF(out + j * LANES) = sum[j];
}

INLINE void NAME(blend_any)(idx vectors, const float *rows, const float *weights, idx count,
                            idx ahead, float *out) {
    idx width = vectors * LANES, j = 0;
#define BLEND(v) \
    for (; j + v <= vectors; j += v) \
    NAME(blend)(v, rows + j * LANES, width, weights, count, ahead, out + j * LANES)
    BLEND(10);
    BLEND(5);
    BLEND(2);
    BLEND(1);
#undef BLEND
}

/* Turn a frame's sums [mean / variance, 1 / variance] into [(mean - x) / variance, 1 / variance].
 */
INLINE void NAME(centre)(float *sums, const float *x, idx d) {
    if (d < LANES) {
        for (idx j = 0; j < d; j++) sums[j] -= sums[d + j] * x[j];
        return;
    }
    vf tail = VF(sums + d - LANES) - VF(sums + 2 * d - LANES) * VF(x + d - LANES);
    for (idx j = 0; j + LANES < d; j += LANES) VF(sums + j) -= VF(sums + d + j) * VF(x + j);
    VF(sums + d - LANES) = tail;
}

/* The log-likelihood and, optionally, each frame's sums or each entry's Gaussian posteriors. */
static int NAME(mixtures)(const Mixtures *gmm, Matrix x, const Sparse *post, float *sums,
                          float *gammas, double *total) {
    NAME(Mixer) *mixer = NAME(open_mixer)(gmm);
    if (!mixer) return -1;
    for (idx t0 = 0; t0 < x.rows; t0 += BLOCK) {
        idx n = MIN(BLOCK, x.rows - t0), which[BLOCK];
        for (idx t = 0; t < n; t++) which[t] = t0 + t;
        NAME(load_frames)(mixer, x, which, n);
        gammas = NAME(mix)(mixer, post, which, n, sums != NULL, gammas);
        if (!sums) continue;
        for (idx t = 0; t < n; t++)
            NAME(centre)(mixer->sums + t * gmm->width, x.data + (t0 + t) * x.step, x.cols);
        memcpy(sums + t0 * gmm->width, mixer->sums, n * gmm->width * sizeof(float));
    }
    *total = mixer->total;
    free(mixer);
    return 0;
}

/* out = the sum over frame t's entries of weight * rows[id]. */
INLINE void NAME(blend_frame)(const float *rows, idx width, const Sparse *post, idx t, float *out) {
    memset(out, 0, width * sizeof(float));
    for (idx e = post->offsets[t], end = post->offsets[t + 1], run; e < end; e += run) {
        for (run = 1; e + run < end && post->ids[e + run] == post->ids[e] + run;) run++;
        idx ahead =
            (post->ids[MIN(e + 8 * run, post->offsets[post->frames] - 1)] - post->ids[e]) * width;
        NAME(blend_any)(width / LANES, rows + post->ids[e] * width, post->weights + e, run, ahead,
                        out);
    }
}

/* blend_frame for each frame, centred on x[t] if x has data. */
static void NAME(weighted_rows)(const float *rows, idx width, const Sparse *post, Matrix x,
                                float *out) {
    for (idx t = 0; t < post->frames; t++, out += width) {
        NAME(blend_frame)(rows, width, post, t, out);
        if (x.data) NAME(centre)(out, x.data + t * x.step, x.cols);
    }
}

/* out[e] = a[i[e]] . b[j[e]], for rows of whole vectors. */
static void NAME(row_dots)(const float *a, const int32_t *i, const float *b, const int32_t *j,
                           idx n, idx width, float *out) {
    for (idx e = 0; e < n; e += 4) {
        const float *left[4], *right[4];
        vf sum[4] = {{0}};
        UNROLLED_FOR (int k = 0; k < 4; k++)
            left[k] = a + i[MIN(e + k, n - 1)] * width, right[k] = b + j[MIN(e + k, n - 1)] * width;
        for (idx at = 0; at < width; at += LANES)
            UNROLLED_FOR (int k = 0; k < 4; k++) sum[k] += VF(left[k] + at) * VF(right[k] + at);
        f4 four = NAME(hsum4)(sum[0], sum[1], sum[2], sum[3]);
        if (e + 4 <= n) *(f4 *)(out + e) = four;
        else memcpy(out + e, &four, (n - e) * sizeof(float));
    }
}

/* out[id] += weight * [1, x] or, if out is wide enough, weight * [1, x, x^2]. */
static int NAME(sum_by_id)(Matrix x, const Sparse *post, double *out, idx width) {
    idx d = x.cols;
    double *restrict row = scratch((2 * d + 1) * sizeof(double));
    if (!row) return -1;
    row[0] = 1;
    for (idx t = 0; t < x.rows; t++) {
        for (idx j = 0; j < d; j++) row[1 + j] = x.data[t * x.step + j];
        for (idx j = 1 + d; j < width; j++) row[j] = row[j - d] * row[j - d];
        for (idx e = post->offsets[t]; e < post->offsets[t + 1]; e++) {
            double weight = post->weights[e], *restrict to = out + post->ids[e] * width;
            if (weight != 0)
                for (idx j = 0; j < width; j++) to[j] += weight * row[j];
        }
    }
    free(row);
    return 0;
}

/* out[t, pdf] for every pdf. Lanes are frames here, so a mixture's sum needs no shuffling. */
static int NAME(log_likelihoods)(const Mixtures *gmm, Matrix x, float *out) {
    enum { FRAMES = 3 * LANES, RUN = 64 };
    const int32_t *offsets = gmm->offsets;
    idx d = x.cols, room = RUN;
    for (idx pdf = 0; pdf < gmm->pdfs; pdf++) room = MAX(room, offsets[pdf + 1] - offsets[pdf]);
    float *frames = scratch((2 * d + room + 1) * FRAMES * sizeof(float));
    if (!frames) return -1;
    float *result = frames + 2 * d * FRAMES, *scores = result + FRAMES;
    for (idx t0 = 0; t0 < x.rows; t0 += FRAMES) {
        idx n = MIN(FRAMES, x.rows - t0);
        for (idx t = 0; t < n; t++)
            for (idx j = 0; j < d; j++) {
                float value = frames[j * FRAMES + t] = x.data[(t0 + t) * x.step + j];
                frames[(d + j) * FRAMES + t] = -0.5f * value * value;
            }
        for (idx pdf = 0, end; pdf < gmm->pdfs;) {
            idx first = offsets[pdf];
            for (end = pdf + 1; end < gmm->pdfs && offsets[end + 1] - first <= RUN;) end++;
            NAME(gemm)(offsets[end] - first, n, 2 * d, gmm->rows + first * gmm->width, gmm->width,
                       1, frames, FRAMES, scores, FRAMES, 0);
            for (; pdf < end; pdf++) {
                vf peak[3], mass[3] = {{0}};
                UNROLLED_FOR (int v = 0; v < 3; v++) peak[v] = NAME(splat)(-FLT_MAX);
                for (idx m = offsets[pdf]; m < offsets[pdf + 1]; m++)
                    UNROLLED_FOR (int v = 0; v < 3; v++)
                        peak[v] = NAME(vmax)(peak[v], VF(scores + (m - first) * FRAMES +
                                                         v * LANES) += gmm->constants[m]);
                for (idx m = offsets[pdf]; m < offsets[pdf + 1]; m++)
                    UNROLLED_FOR (int v = 0; v < 3; v++)
                        mass[v] +=
                            NAME(vexp)(VF(scores + (m - first) * FRAMES + v * LANES) - peak[v]);
                UNROLLED_FOR (int v = 0; v < 3; v++)
                    VF(result + v * LANES) = peak[v] + NAME(vlog)(mass[v]);
                for (idx t = 0; t < n; t++) out[(t0 + t) * gmm->pdfs + pdf] = result[t];
            }
        }
    }
    free(frames);
    return 0;
}
