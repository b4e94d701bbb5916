/* Kaldi's i-vectors. Included once for each instruction set.
 *
 * A "triangle" is a symmetric matrix whose rows stop at the first multiple of 16 columns past the
 * diagonal, and whose number of rows is a multiple of 4. A result of -1 means out of memory.
 */

#include "dense.h"
#include "ubm.h"

/* y = (triangle + prior I) p. Each element serves its own row, and that of its mirror image. */
INLINE void NAME(multiply_triangle)(const Extractor *e, const float *triangle, float prior,
                                    const float *p, float *y, float *dots) {
    for (idx j = 0; j < e->width; j += LANES) VF(y + j) = prior * VF(p + j);
    for (idx row = 0; row < e->n; row += 4) {
        const idx diagonal = row & -16, step = diagonal + 16;
        vf dot[4] = {{0}}, scale[4];
        UNROLLED_FOR (int r = 0; r < 4; r++) scale[r] = NAME(splat)(p[row + r]);
        for (idx j = 0; j < diagonal; j += LANES) {
            vf sum = VF(y + j), own = VF(p + j);
            UNROLLED_FOR (int r = 0; r < 4; r++) {
                vf element = VF(triangle + r * step + j);
                KEEP_IN_REGISTER(element);
                sum += scale[r] * element, dot[r] += own * element;
            }
            VF(y + j) = sum;
        }
        UNROLLED_FOR (int j = 0; j < 16; j += LANES) {
            vf sum = VF(y + diagonal + j);
            UNROLLED_FOR (int r = 0; r < 4; r++)
                sum += scale[r] * VF(triangle + r * step + diagonal + j);
            VF(y + diagonal + j) = sum;
        }
        *(f4 *)(dots + row) = NAME(hsum4)(dot[0], dot[1], dot[2], dot[3]);
        triangle += 4 * step;
    }
    for (idx j = 0; j < e->width; j += LANES) VF(y + j) += VF(dots + j);
}

INLINE float NAME(dot_floats)(const float *a, const float *b, idx width) {
    vf sum = {0};
    for (idx j = 0; j < width; j += LANES) sum += VF(a + j) * VF(b + j);
    return NAME(hsum)(sum);
}

/* Remove from r its parts along `count` earlier residuals, which are followed by zeros. */
INLINE void NAME(orthogonalise_residual)(float *r, const float *earlier, const float *squares,
                                         idx count, idx width) {
    f4 parts[NUM_CG_STEPS / 4 + 1];
    for (idx k = 0; k < count; k += 4) {
        vf dot[4] = {{0}};
        for (idx j = 0; j < width; j += LANES)
            UNROLLED_FOR (int i = 0; i < 4; i++)
                dot[i] += VF(r + j) * VF(earlier + (k + i) * width + j);
        parts[k / 4] = NAME(hsum4)(dot[0], dot[1], dot[2], dot[3]) / *(f4 *)(squares + k);
    }
    for (idx k = 0; k < count; k += 4)
        for (idx j = 0; j < width; j += LANES) {
            vf sum = VF(r + j);
            UNROLLED_FOR (int i = 0; i < 4; i++)
                sum -= parts[k / 4][i] * VF(earlier + (k + i) * width + j);
            VF(r + j) = sum;
        }
}

/* Move the speaker's i-vector by conjugate gradients. `work` holds WORK_VECTORS vectors. */
static void NAME(conjugate_gradients)(const Extractor *e, const Speaker *s, float *work) {
    const idx width = e->width;
    float *x = s->ivector, *r = work, *p = r + width, *qp = p + width, *dots = qp + width;
    float *earlier = memset(dots + width, 0, (NUM_CG_STEPS + 1) * width * sizeof(float));
    float prior = s->max_count > 0 ? MAX(s->count / s->max_count, 1) : 1, squares[NUM_CG_STEPS + 1];
    for (idx k = 0; k <= NUM_CG_STEPS; k++) squares[k] = 1;
    NAME(multiply_triangle)(e, s->quadratic, prior, x, qp, dots);
    for (idx j = 0; j < width; j += LANES) VF(p + j) = VF(r + j) = VF(s->linear + j) - VF(qp + j);
    float square = NAME(dot_floats)(r, r, width);
    for (idx step = 0; square > SMALL_RESIDUAL * SMALL_RESIDUAL; step++) {
        if ((step == NUM_CG_STEPS && square <= squares[0]) || step == NUM_CG_STEPS + 10 * e->n)
            break;
        NAME(multiply_triangle)(e, s->quadratic, prior, p, qp, dots);
        if (step < NUM_CG_STEPS)
            NAME(copy)(earlier + step * width, r, width), squares[step] = square;
        float length = square / NAME(dot_floats)(p, qp, width), before = square;
        for (idx j = 0; j < width; j += LANES)
            VF(x + j) += length * VF(p + j), VF(r + j) -= length * VF(qp + j);
        if (step < NUM_CG_STEPS - 1)
            NAME(orthogonalise_residual)(r, earlier, squares, step + 1, width);
        square = NAME(dot_floats)(r, r, width);
        for (idx j = 0; j < width; j += LANES) VF(p + j) = VF(r + j) + square / before * VF(p + j);
    }
}

/* The float values of LANES 16-bit integers. */
INLINE vf NAME(widen)(const int16_t *codes) {
#if LANES == 16
    return _mm512_cvtepi32_ps(_mm512_cvtepi16_epi32(_mm256_loadu_si256((const __m256i *)codes)));
#elif LANES == 8
    return _mm256_cvtepi32_ps(_mm256_cvtepi16_epi32(_mm_loadu_si128((const __m128i *)codes)));
#else
    return (vf){codes[0], codes[1], codes[2], codes[3]};
#endif
}

INLINE void NAME(prefetch)(const Run *run) {
    __builtin_prefetch(run), __builtin_prefetch((const char *)run + 64);
}

/* sums += each share's weight times its Gaussian's row of the table. */
INLINE void NAME(add_rows)(Table table, const Share *shares, idx count, float *sums) {
    for (idx run = 0; run < table.runs; run++) {
        vf sum[RUN_LENGTH / LANES] = {{0}};
        for (const Share *share = shares; share < shares + count; share++) {
            const Run *from = table.data + share->gaussian * table.runs + run;
            float scale = share->weight * from->scale;
            NAME(prefetch)(from + 2);
            UNROLLED_FOR (int j = 0; j < RUN_LENGTH; j += LANES)
                sum[j / LANES] += scale * NAME(widen)(from->codes + j);
        }
        UNROLLED_FOR (int j = 0; j < RUN_LENGTH; j += LANES) {
            idx at = run * RUN_LENGTH + j;
            VF(sums + at) += VF(table.units + at) * sum[j / LANES];
        }
    }
}

/* The Gaussian's row of the table. */
INLINE void NAME(expand_row)(Table table, idx gaussian, float *out) {
    const Run *from = table.data + gaussian * table.runs;
    for (idx at = 0; at < table.runs * RUN_LENGTH; at += RUN_LENGTH, from++) {
        const float scale = from->scale;
        NAME(prefetch)(from + 16);
        UNROLLED_FOR (int j = 0; j < RUN_LENGTH; j += LANES)
            VF(out + at + j) = scale * VF(table.units + at + j) * NAME(widen)(from->codes + j);
    }
}

/* The entries of `post` by Gaussian, and within each by frame. `starts` has gaussians + 1 zeros. */
static void NAME(sort_by_gaussian)(const Sparse *post, const int32_t *bounds, idx gaussians,
                                   int32_t *starts, Share *sorted) {
    for (idx at = 0; at < post->offsets[post->frames]; at++) starts[post->ids[at] + 1]++;
    for (idx g = 0; g < gaussians; g++) starts[g + 1] += starts[g];
    for (idx t = 0, period = 0; t < post->frames; t++) {
        while (t >= bounds[period + 1]) period++;
        for (idx at = post->offsets[t]; at < post->offsets[t + 1]; at++)
            sorted[starts[post->ids[at]]++] = (Share){t, period, post->ids[at], post->weights[at]};
    }
}

/* The extractor is far larger than the cache, so reading it is what takes the time. The linear
 * terms of all periods are therefore made first, a Gaussian at a time. That also merges the entries
 * of each period and Gaussian into one share, for the quadratic terms. */
static int NAME(online_ivectors)(const Extractor *e, Matrix x, const Sparse *post,
                                 const int32_t *bounds, idx periods, Speaker *s, float *out) {
    const idx entries = post->offsets[post->frames], d = e->d, width = e->width;
    Arena arena = {0};
    Share *sorted, *shares;
    int32_t *starts, *num_shares;
    float *linear, *sums, *products, *term, *work;
    do {
        sorted = TAKE(Share, entries), shares = TAKE(Share, entries);
        starts = TAKE(int32_t, e->gaussians + 1), num_shares = TAKE(int32_t, periods);
        linear = TAKE(float, periods * width), work = TAKE(float, WORK_VECTORS * width);
        term = TAKE(float, e->linear.runs * RUN_LENGTH);
        sums = TAKE(float, ROWS * d), products = TAKE(float, ROWS * width);
    } while (!arena.start && fill_arena(&arena));
    if (!arena.start) return -1;
    NAME(sort_by_gaussian)(post, bounds, e->gaussians, starts, sorted);

    for (const Share *at = sorted, *end = sorted + entries; at < end;) {
        const idx g = at->gaussian;
        const float *mean = e->means + g * d;
        if (at == sorted || at[-1].gaussian != g) NAME(expand_row)(e->linear, g, term);
        idx rows = 0, period_of[ROWS];
        for (; rows < ROWS && at < end && at->gaussian == g; rows++) {
            const idx k = period_of[rows] = at->period;
            Share *share = shares + post->offsets[bounds[k]] + num_shares[k]++;
            float *restrict sum = memset(sums + rows * d, 0, d * sizeof(float));
            for (share->gaussian = g; at < end && at->gaussian == g && at->period == k; at++) {
                const float *frame = x.data + at->frame * x.step, weight = at->weight;
                for (idx j = 0; j < d; j++) sum[j] += weight * (frame[j] - mean[j]);
                share->weight += weight;
            }
        }
        NAME(gemm)(rows, width, d, sums, d, 1, term, width, products, width, 0);
        for (idx row = 0; row < rows; row++)
            for (idx j = 0; j < width; j += LANES)
                VF(linear + period_of[row] * width + j) += VF(products + row * width + j);
    }

    for (idx k = 0; k < periods; k++) {
        const Share *own = shares + post->offsets[bounds[k]];
        NAME(add_rows)(e->quadratic, own, num_shares[k], s->quadratic);
        for (idx j = 0; j < width; j += LANES) VF(s->linear + j) += VF(linear + k * width + j);
        for (idx i = 0; i < num_shares[k]; i++) s->count += own[i].weight;
        if (s->count > 0) NAME(conjugate_gradients)(e, s, work);
        else memset(s->ivector, 0, width * sizeof(float));
        memcpy(out + k * e->n, s->ivector, e->n * sizeof(float));
    }
    free(arena.start);
    return 0;
}

static int NAME(solve_packed)(double *packed, double *vectors, idx count, idx rows, idx n,
                              double *log_dets) {
    const idx width = ROUND_UP(n, 8), size = n * (n + 1) / 2;
    double *full = scratch((n + 9) * width * sizeof(double)), *work = full + n * width;
    if (!full) return -1;
    for (idx m = 0; m < count; m++, packed += size, vectors += rows * n) {
        const double *from = packed;
        for (idx i = 0; i < n; i++) {
            for (idx j = 0; j <= i; j++) full[i * width + j] = full[j * width + i] = *from++;
            for (idx j = n; j < width; j++) full[i * width + j] = 0;
        }
        log_dets[m] = NAME(invert_definite)(full, n, width, 0, work) ? NAN : 0;
        if (isnan(log_dets[m])) continue;
        for (idx i = 0; i < n; i++) {
            log_dets[m] += log(work[i]);
            memcpy(packed + i * (i + 1) / 2, full + i * width, (i + 1) * sizeof(double));
        }
        for (idx row = 0; row < rows; row++) {
            NAME(combine)(vectors + row * n, full, n, width, width, work);
            memcpy(vectors + row * n, work, n * sizeof(double));
        }
    }
    free(full);
    return 0;
}
