/* fMLLR's sums over frames. Included once for each instruction set. */

/* Moments of x with the columns of `weights`: either first-order or second-order. */
static int NAME(moments)(Matrix x, Matrix weights, double *firsts, double *seconds) {
    idx count = weights.cols;
    NAME(Moments) *s =
        NAME(open_moments)(x, firsts ? count : 0, firsts ? 0 : count, firsts, seconds);
    if (!s) return -1;
    for (idx t0 = 0; t0 < x.rows; t0 += BLOCK) {
        idx n = MIN(BLOCK, x.rows - t0), which[BLOCK];
        for (idx t = 0; t < n; t++) {
            which[t] = t0 + t;
            NAME(copy)(firsts ? s->right + t * s->width : s->weights + t * s->weight_width,
                       weights.data + which[t] * weights.step, count);
        }
        NAME(add_moments)(s, x, which, n);
    }
    NAME(close_moments)(s);
    return 0;
}

/* For n frames' sums: weights[t, i] = sums[t] . directions[i], and totals += their precisions.
 * A direction is laid out as a row of sums is, and one more row after them holds the totals. */
static void NAME(coordinates)(float *sums, idx n, idx d, idx width, float *directions, idx rank,
                              float *weights, idx weight_width, double *totals) {
    idx start = d & -LANES;
    float *total = memset(directions + rank * width, 0, width * sizeof(float));
    memset(sums + n * width, 0, (ROUND_UP(n, 4) - n) * width * sizeof(float));
    for (idx t = 0; t < n; t += 4, sums += 4 * width) {
        for (idx j = start; j < 2 * d; j += LANES)
            VF(total + j) += VF(sums + j) + VF(sums + width + j) + VF(sums + 2 * width + j) +
                             VF(sums + 3 * width + j);
        for (idx i = 0; i < rank; i++) {
            vf dot[4] = {{0}};
            for (idx j = start; j < 2 * d; j += LANES)
                UNROLLED_FOR (int k = 0; k < 4; k++)
                    dot[k] += VF(sums + k * width + j) * VF(directions + i * width + j);
            f4 four = NAME(hsum4)(dot[0], dot[1], dot[2], dot[3]);
            UNROLLED_FOR (int k = 0; k < 4; k++) weights[(t + k) * weight_width + i] = four[k];
        }
    }
    for (idx j = 0; j < d; j++) totals[j] += total[d + j];
}

/* From posteriors to statistics in one pass, so that a block's sums never leave the cache. */
static int NAME(gather)(const Mixtures *gmm, const Sparse *post, Gathering *g) {
    Matrix x = g->x;
    idx d = x.cols, width = gmm->width, rank = g->rank, labelled = 0;
    NAME(Mixer) *mixer = NAME(open_mixer)(gmm);
    NAME(Moments) *s = NAME(open_moments)(x, d, rank, g->gradient, g->scatters);
    float *directions = scratch((rank + 1) * width * sizeof(float));
    if (!mixer || !s || !directions) return free(mixer), free(s), free(directions), -1;
    for (idx i = 0; i < rank && g->directions; i++)
        memcpy(directions + i * width + d, g->directions + i * d, d * sizeof(float));
    for (idx t = 0; t < x.rows; t++) labelled += post->offsets[t + 1] > post->offsets[t];
    for (idx t0 = 0, which[BLOCK]; g->used < labelled;) {
        idx n = 0;
        for (; n < BLOCK && t0 < x.rows; t0++)
            which[n] = t0, n += post->offsets[t0 + 1] > post->offsets[t0];
        NAME(load_frames)(mixer, g->adapted, which, n);
        if (g->by_gaussian)
            for (idx t = 0; t < n; t++)
                NAME(blend_frame)(gmm->rows, width, post, which[t], mixer->sums + t * width);
        else NAME(mix)(mixer, post, which, n, 1, NULL);
        for (idx t = 0; t < n; t++) {
            const float *sums = mixer->sums + t * width, *adapted = mixer->frames + t * width;
            float *residuals = s->right + t * s->width;
            for (idx j = 0; j < d; j += LANES)
                VF(residuals + j) = VF(sums + j) - VF(sums + d + j) * VF(adapted + j);
            if (!g->directions) NAME(copy)(s->weights + t * s->weight_width, sums + d, d);
            if (g->kept_precisions) NAME(copy)(g->kept_precisions + (g->used + t) * d, sums + d, d);
            if (g->kept_precisions && labelled < x.rows)
                NAME(copy)(g->kept_x + (g->used + t) * d, x.data + which[t] * x.step, d);
        }
        if (g->directions)
            NAME(coordinates)(mixer->sums, n, d, width, directions, rank, s->weights,
                              s->weight_width, g->totals);
        NAME(add_moments)(s, x, which, n);
        g->used += n;
    }
    double counts[8] = {0};
    idx e = 0, entries = post->offsets[x.rows];
    for (; e + 8 <= entries; e += 8)
        UNROLLED_FOR (int k = 0; k < 8; k++) counts[k] += post->weights[e + k];
    for (; e < entries; e++) g->count += post->weights[e];
    for (int k = 0; k < 8; k++) g->count += counts[k];
    g->score = g->by_gaussian ? NAN : mixer->total;
    NAME(close_moments)(s);
    free(mixer), free(directions);
    return 0;
}

/* out[i] += sum over t of b[t, i] (step[i] . xi[t]) xi[t]: each G_i times a row, without G_i. */
static int NAME(curvature)(Matrix x, Matrix b, const double *step, double *out) {
    enum { PART = BLOCK / 2 }; /* both products' operands fit the first-level cache */
    idx d = x.cols, size = d + 1, width = ROUND_UP(d, LANES);
    float *moved = scratch((PART + 2 * size + 1) * width * sizeof(float));
    if (!moved) return -1;
    float *columns = moved + PART * width, *sums = columns + size * width,
          *tail = sums + size * width;
    for (idx i = 0; i < d; i++)
        for (idx j = 0; j < size; j++) columns[j * width + i] = (float)step[i * size + j];
    for (idx t0 = 0; t0 < x.rows; t0 += PART) {
        idx n = MIN(PART, x.rows - t0);
        const float *rows = x.data + t0 * x.step;
        NAME(gemm)(n, d, d, rows, x.step, 1, columns, width, moved, width, 0);
        for (idx j = 0; j < width; j += LANES) {
            vf bias = VF(columns + d * width + j), total = {0};
            for (idx t = 0; t < n; t++) {
                const float *weights = b.data + (t0 + t) * b.step + j;
                /* Lanes past d are unused. They read the next row, which the last rows lack. */
                if ((x.rows - 1 - t0 - t) * b.step + d < j + LANES)
                    weights = memcpy(tail, weights, (d - j) * sizeof(float));
                total += VF(moved + t * width + j) =
                    (VF(moved + t * width + j) + bias) * VF(weights);
            }
            VF(sums + d * width + j) += total;
        }
        NAME(gemm)(d, d, n, rows, 1, x.step, moved, width, sums, width, 1);
        if (t0 + PART < x.rows && (t0 + PART) % FLUSH) continue;
        for (idx i = 0; i < d; i++)
            for (idx j = 0; j < size; j++) out[i * size + j] += sums[j * width + i];
        memset(sums, 0, size * width * sizeof(float));
    }
    free(moved);
    return 0;
}
