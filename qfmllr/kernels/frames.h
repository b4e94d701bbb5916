/* The frame loop: Gaussian likelihoods and posteriors. Included once for each instruction set.
 *
 * A Gaussian is a row [mean / variance, 1 / variance, 0...] of whole vectors, so its log-likelihood
 * is its constant plus the dot product with a frame's row [x, -x^2 / 2, 0...].
 */

/* scores[m] for the `count` Gaussians from `first`, followed by a vector of -inf. They go four at a
 * time, which may run on into the next pdf; only the model's last few go singly. */
INLINE void NAME(score)(idx vectors, const Mixtures *gmm, idx first, idx count, const float *frame,
                        float *scores) {
    idx width = vectors * LANES, fours = MIN(count, gmm->offsets[gmm->pdfs] - first - 3), m = 0;
    const float *row = gmm->rows + first * width, *constants = gmm->constants + first;
    for (; m < fours; m += 4, row += 4 * width) {
        vf sum[4];
        UNROLL for (int k = 0; k < 4; k++) sum[k] = VF(row + k * width) * VF(frame);
        UNROLL for (idx j = LANES; j < width; j += LANES)
            UNROLL for (int k = 0; k < 4; k++) sum[k] += VF(row + k * width + j) * VF(frame + j);
        *(f4 *)(scores + m) = NAME(hsum4)(sum[0], sum[1], sum[2], sum[3]) + *(const f4 *)(constants + m);
    }
    for (; m < count; m++, row += width) {
        vf sum = {0};
        for (idx j = 0; j < width; j += LANES) sum += VF(row + j) * VF(frame + j);
        scores[m] = NAME(hsum)(sum) + constants[m];
    }
    VF(scores + count) = NAME(splat)(-INFINITY);
}

/* out[0 : vectors * LANES] += sum over m of weights[m] * rows[m]; `vectors` is a constant.
 * Meanwhile the rows `ahead` of these, which a later frame will need, are fetched from memory. */
INLINE void NAME(blend)(int vectors, const float *rows, idx width, const float *weights, idx count,
                        idx ahead, float *out) {
    vf sum[10];
    UNROLL for (int j = 0; j < vectors; j++) sum[j] = VF(out + j * LANES);
    for (idx m = 0; m < count; m++, rows += width)
        UNROLL for (int j = 0; j < vectors; j++) {
            sum[j] += weights[m] * VF(rows + j * LANES);
            if (j * LANES % 16 == 0) __builtin_prefetch((const void *)((uintptr_t)rows + 4 * (ahead + j * LANES)), 0, 2);
        }
    UNROLL for (int j = 0; j < vectors; j++) VF(out + j * LANES) = sum[j];
}

INLINE void NAME(blend_any)(idx vectors, const float *rows, const float *weights, idx count, idx ahead,
                            float *out) {
    idx width = vectors * LANES, j = 0;
#define BLEND(v) \
    for (; j + v <= vectors; j += v) NAME(blend)(v, rows + j * LANES, width, weights, count, ahead, out + j * LANES)
    BLEND(10);
    BLEND(5);
    BLEND(2);
    BLEND(1);
#undef BLEND
}

/* Turn a frame's sums [mean / variance, 1 / variance] into [(mean - x) / variance, 1 / variance]. */
INLINE void NAME(centre)(float *sums, const float *x, idx d) {
    if (d < LANES) {
        for (idx j = 0; j < d; j++) sums[j] -= sums[d + j] * x[j];
        return;
    }
    vf tail = VF(sums + d - LANES) - VF(sums + 2 * d - LANES) * VF(x + d - LANES);
    for (idx j = 0; j + LANES < d; j += LANES) VF(sums + j) -= VF(sums + d + j) * VF(x + j);
    VF(sums + d - LANES) = tail;
}

/* Frames go through in small groups, a stage at a time, so that the long dependency chain of one
 * softmax overlaps with its neighbours', while the group's Gaussians stay in the first-level cache. */
INLINE int NAME(mixtures_of)(idx vectors, const Mixtures *gmm, Matrix x, const Sparse *post, float *sums,
                             float *gammas, double *total) {
    enum { GROUP = 4, AHEAD = 12 };
    const int32_t *offsets = gmm->offsets;
    idx d = x.cols, width = vectors * LANES, room = 0;
    float *frames = scratch(GROUP * width * sizeof(float)), *scores = NULL;
    if (!frames) return -1;
    for (idx t0 = 0; t0 < x.rows; t0 += GROUP) {
        idx t1 = MIN(t0 + GROUP, x.rows), e0 = post->offsets[t0], e1 = post->offsets[t1];
        idx entries = ROUND_UP(e1 - e0, LANES), need = 2 * entries + 2 * LANES;
        for (idx e = e0; e < e1; e++) need += ROUND_UP(offsets[post->ids[e] + 1] - offsets[post->ids[e]], LANES);
        if (need > room) {
            free(scores);
            if (!(scores = scratch((room = 2 * need) * sizeof(float)))) return free(frames), -1;
        }
        float *peaks = scores, *masses = scores + entries, *at = masses + entries;
        for (idx t = t0; t < t1; t++) {
            const float *from = x.data + t * x.step;
            float *frame = frames + (t - t0) * width;
            NAME(copy)(frame, from, d);
            if (d < LANES)
                for (idx j = 0; j < d; j++) frame[d + j] = -0.5f * from[j] * from[j];
            else
                for (idx j = 0; j < d; j += LANES) {
                    idx k = MIN(j, d - LANES);
                    VF(frame + d + k) = -0.5f * VF(from + k) * VF(from + k);
                }
        }
        for (idx t = t0; t < t1; t++)
            for (idx e = post->offsets[t]; e < post->offsets[t + 1]; e++) {
                idx first = offsets[post->ids[e]], count = offsets[post->ids[e] + 1] - first;
                NAME(score)(vectors, gmm, first, count, frames + (t - t0) * width, at);
                at += ROUND_UP(count, LANES);
            }
        at = masses + entries;
        for (idx e = e0; e < e1; e++) {
            idx count = offsets[post->ids[e] + 1] - offsets[post->ids[e]];
            vf top = VF(at), mass = {0};
            for (idx m = LANES; m < count; m += LANES) top = NAME(vmax)(top, VF(at + m));
            float peak = peaks[e - e0] = NAME(hmax)(top);
            for (idx m = 0; m < count; m += LANES) mass += VF(at + m) = NAME(vexp)(VF(at + m) - peak);
            float scale = post->weights[e] / (masses[e - e0] = NAME(hsum)(mass));
            for (idx m = 0; m < count; m += LANES) VF(at + m) *= scale;
            if (gammas) memcpy(gammas, at, count * sizeof(float)), gammas += count;
            at += ROUND_UP(count, LANES);
        }
        for (idx e = 0; e < entries; e += LANES) VF(peaks + e) += NAME(vlog)(VF(masses + e));
        double group = 0;
        for (idx e = e0; e < e1; e++) group += (double)post->weights[e] * peaks[e - e0];
        *total += group;
        if (!sums) continue;
        at = masses + entries;
        memset(sums + t0 * width, 0, (t1 - t0) * width * sizeof(float));
        for (idx t = t0; t < t1; t++)
            for (idx e = post->offsets[t]; e < post->offsets[t + 1]; e++) {
                idx first = offsets[post->ids[e]], count = offsets[post->ids[e] + 1] - first;
                idx later = offsets[post->ids[MIN(e + AHEAD, post->offsets[x.rows] - 1)]];
                NAME(blend_any)(vectors, gmm->rows + first * width, at, count, (later - first) * width, sums + t * width);
                at += ROUND_UP(count, LANES);
            }
        for (idx t = t0; t < t1; t++) NAME(centre)(sums + t * width, x.data + t * x.step, d);
    }
    free(frames), free(scores);
    return 0;
}

static int NAME(mixtures)(const Mixtures *gmm, Matrix x, const Sparse *post, float *sums, float *gammas,
                          double *total) {
    if (gmm->width == 80) /* 33 to 40 dimensions, by far the most common: fully unrolled */
        return NAME(mixtures_of)(80 / LANES, gmm, x, post, sums, gammas, total);
    return NAME(mixtures_of)(gmm->width / LANES, gmm, x, post, sums, gammas, total);
}

/* out[t] = sum over the frame's entries of weight * rows[id], centred on x[t] if x has data. */
static void NAME(weighted_rows)(const float *rows, idx width, const Sparse *post, Matrix x, float *out) {
    for (idx t = 0; t < post->frames; t++, out += width) {
        memset(out, 0, width * sizeof(float));
        for (idx e = post->offsets[t], end = post->offsets[t + 1], run; e < end; e += run) {
            for (run = 1; e + run < end && post->ids[e + run] == post->ids[e] + run;) run++;
            idx ahead = (post->ids[MIN(e + 8 * run, post->offsets[post->frames] - 1)] - post->ids[e]) * width;
            NAME(blend_any)(width / LANES, rows + post->ids[e] * width, post->weights + e, run, ahead, out);
        }
        if (x.data) NAME(centre)(out, x.data + t * x.step, x.cols);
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
            NAME(gemm)(offsets[end] - first, n, 2 * d, gmm->rows + first * gmm->width, gmm->width, 1, frames,
                       FRAMES, scores, FRAMES, 0);
            for (; pdf < end; pdf++) {
                vf peak[3], mass[3] = {{0}};
                UNROLL for (int v = 0; v < 3; v++) peak[v] = NAME(splat)(-FLT_MAX);
                for (idx m = offsets[pdf]; m < offsets[pdf + 1]; m++)
                    UNROLL for (int v = 0; v < 3; v++)
                        peak[v] = NAME(vmax)(peak[v], VF(scores + (m - first) * FRAMES + v * LANES) += gmm->constants[m]);
                for (idx m = offsets[pdf]; m < offsets[pdf + 1]; m++)
                    UNROLL for (int v = 0; v < 3; v++)
                        mass[v] += NAME(vexp)(VF(scores + (m - first) * FRAMES + v * LANES) - peak[v]);
                UNROLL for (int v = 0; v < 3; v++) VF(result + v * LANES) = peak[v] + NAME(vlog)(mass[v]);
                for (idx t = 0; t < n; t++) out[(t0 + t) * gmm->pdfs + pdf] = result[t];
            }
        }
    }
    free(frames);
    return 0;
}
