/* Log-likelihoods of pdfs, computed when the search first asks. Included once for each instruction
 * set.
 *
 * A pdf that is needed now is nearly always needed in the next frames too. So it is scored for a
 * window of frames at once, with the frames across the lanes, and kept until the window has passed.
 */

#define WINDOW (LANES == 4 ? 8 : 16)
#define VECTORS (WINDOW / LANES)
#define SPAN 48 /* frames between refills of the columns, so that they fit the L1 cache */
#define STRIDE (SPAN + 32) /* one more window, in an odd number of cache lines */

typedef struct {
    const Mixtures *gmm;
    Matrix x;
    float *columns;   /* 2d rows of STRIDE frames: x, then -x^2 / 2 */
    float *gaussians; /* a window for each Gaussian of the current pdf */
    float *windows;   /* by pdf */
    int32_t *starts;  /* the first frame of each pdf's window */
} NAME(Scores);

/* 0 if out of memory. Release scores->columns with free. */
static int NAME(open_scores)(NAME(Scores) *scores, const Mixtures *gmm, Matrix x) {
    int32_t most = 0;
    for (idx pdf = 0; pdf < gmm->pdfs; pdf++)
        most = MAX(most, gmm->offsets[pdf + 1] - gmm->offsets[pdf]);
    idx floats = 2 * x.cols * STRIDE + (most + gmm->pdfs) * WINDOW + gmm->pdfs;
    void *memory;
    if (posix_memalign(&memory, 64, floats * sizeof(float))) return 0;
    *scores = (NAME(Scores)){gmm, x, memory};
    scores->gaussians = scores->columns + 2 * x.cols * STRIDE;
    scores->windows = scores->gaussians + most * WINDOW;
    scores->starts = (int32_t *)(scores->windows + gmm->pdfs * WINDOW);
    for (idx pdf = 0; pdf < gmm->pdfs; pdf++) scores->starts[pdf] = -WINDOW;
    return 1;
}

#if LANES >= 8
#include "rounded.h"
#endif

/* Lay out the frames from `first`, a multiple of SPAN, and `more` for the windows that start within
 * the span's last. Past the end, the last frame repeats. */
static void NAME(fill_columns)(NAME(Scores) *scores, idx first, idx more) {
    Matrix x = scores->x;
    idx count = ROUND_UP(MIN(SPAN, x.rows - first), WINDOW) + more;
    for (idx t = 0; t < count; t += 4) {
        const float *frames[4];
        for (int lane = 0; lane < 4; lane++)
            frames[lane] = x.data + MIN(first + t + lane, x.rows - 1) * x.step;
        float *linear = scores->columns + t, *quadratic = linear + x.cols * STRIDE;
        for (idx j = 0; j < x.cols;) {
            f4 values[4];
            int size = j + 4 <= x.cols ? 4 : 1;
            if (size == 4) transpose_four(frames, j, values);
            else values[0] = (f4){frames[0][j], frames[1][j], frames[2][j], frames[3][j]};
            UNROLLED_FOR (int k = 0; k < size; k++, j++) {
                *(f4 *)(linear + j * STRIDE) = values[k];
                *(f4 *)(quadratic + j * STRIDE) = -0.5f * values[k] * values[k];
            }
        }
    }
#if LANES >= 8
    if (scores->gmm->pairs) NAME(round_columns)(scores, count);
#endif
}

/* Score a window for `count` Gaussians (a compile-time constant). Each has two sums, to keep the
 * multipliers busy: one for each of a window's two vectors, or else for its linear and its
 * quadratic terms. */
INLINE void NAME(score_gaussians)(int count, const float *rows, idx width, const float *constants,
                                  const float *columns, idx d, float *out) {
    idx terms = VECTORS * d, other_row = VECTORS == 2 ? 0 : d,
        other_column = VECTORS == 2 ? LANES : d * STRIDE;
    vf first[6], second[6];
    UNROLLED_FOR (int m = 0; m < count; m++) {
        first[m] = NAME(splat)(constants[m]);
        second[m] = NAME(splat)(VECTORS == 2 ? constants[m] : 0);
    }
#pragma GCC unroll 2
    for (idx j = 0; j < terms; j++, columns += STRIDE) {
        vf one = VF(columns), other = VF(columns + other_column);
        UNROLLED_FOR (int m = 0; m < count; m++) {
            first[m] += rows[m * width + j] * one;
            second[m] += rows[m * width + j + other_row] * other;
        }
    }
    UNROLLED_FOR (int m = 0; m < count; m++) {
        if (VECTORS == 2) VF(out + m * WINDOW + LANES) = second[m];
        else first[m] += second[m];
        VF(out + m * WINDOW) = first[m];
    }
}

/* All the Gaussians of a pdf, in equal groups of at most six, which is what the registers hold. */
INLINE void NAME(score_mixture)(const NAME(Scores) *scores, idx first, idx count, idx t, idx width,
                                idx d) {
    const float *columns = scores->columns + t % SPAN;
    float *out = scores->gaussians;
    for (int groups = (count + 5) / 6, left = count; groups; groups--) {
        int size = left / groups;
        const float *rows = scores->gmm->rows + first * width,
                    *constants = scores->gmm->constants + first;
#define GROUP_OF(n) \
    case n: \
        NAME(score_gaussians)(n, rows, width, constants, columns, d, out); \
        break
        switch (size) {
            GROUP_OF(1);
            GROUP_OF(2);
            GROUP_OF(3);
            GROUP_OF(4);
            GROUP_OF(5);
            GROUP_OF(6);
        }
#undef GROUP_OF
        first += size, left -= size, out += size * WINDOW;
    }
}

/* A pdf with one Gaussian needs no exponentials. Four partial sums keep the multipliers busy. */
INLINE void NAME(score_single)(const NAME(Scores) *scores, idx gaussian, idx t, float *out) {
    const float *row = scores->gmm->rows + gaussian * scores->gmm->width;
    const float *columns = scores->columns + t % SPAN;
    idx terms = 2 * scores->x.cols, j = 0;
    vf sums[4][VECTORS] = {0};
#define ADD_TERMS(count) \
    for (; j + count <= terms; j += count) \
        UNROLLED_FOR (int k = 0; k < count; k++) \
            UNROLLED_FOR (int v = 0; v < VECTORS; v++) \
    sums[k][v] += row[j + k] * VF(columns + (j + k) * STRIDE + v * LANES)
    ADD_TERMS(4);
    ADD_TERMS(2);
#undef ADD_TERMS
    UNROLLED_FOR (int v = 0; v < VECTORS; v++)
        VF(out + v * LANES) = (sums[0][v] + sums[1][v]) + (sums[2][v] + sums[3][v]) +
                              scores->gmm->constants[gaussian];
}

/* Start a new window for a pdf at frame t. */
static __attribute__((noinline)) void NAME(score_window)(NAME(Scores) *scores, idx pdf, idx t) {
    idx first = scores->gmm->offsets[pdf], count = scores->gmm->offsets[pdf + 1] - first,
        d = scores->x.cols;
    const Mixtures *gmm = scores->gmm;
    int is_rounded = LANES >= 8 && gmm->pairs;
    if (t - scores->starts[pdf] > WINDOW || t == 0) { /* not cached: prefetch */
        idx width = is_rounded ? ROUND_UP(d, 2) : gmm->width;
        const float *rows = (is_rounded ? (const float *)gmm->pairs : gmm->rows) + first * width;
        for (idx at = 0; at < count * width; at += 16) __builtin_prefetch(rows + at);
    }
    scores->starts[pdf] = t;
    /* With the usual sizes as constants, all rows are reached from one register. */
    if (is_rounded) {
#if LANES >= 8
        if ((d + 1) / 2 == 20) NAME(score_rounded_mixture)(scores, first, count, t, 20);
        else NAME(score_rounded_mixture)(scores, first, count, t, (d + 1) / 2);
#endif
    } else if (count == 1) {
        NAME(score_single)(scores, first, t, scores->windows + pdf * WINDOW);
        return;
    } else if (d == 40) NAME(score_mixture)(scores, first, count, t, 80, 40);
    else if (d == 39) NAME(score_mixture)(scores, first, count, t, 80, 39);
    else NAME(score_mixture)(scores, first, count, t, gmm->width, d);
    UNROLLED_FOR (int v = 0; v < VECTORS; v++) {
        const float *gaussians = scores->gaussians + v * LANES;
        vf peak = NAME(splat)(-FLT_MAX), mass = {0};
        for (idx m = 0; m < count; m++) peak = NAME(vmax)(peak, VF(gaussians + m * WINDOW));
        for (idx m = 0; m < count; m++) mass += NAME(vexp)(VF(gaussians + m * WINDOW) - peak);
        VF(scores->windows + pdf * WINDOW + v * LANES) = peak + NAME(vlog)(mass);
    }
}

/* The log-likelihood of frame t. The columns must hold that frame, and t must never decrease. */
INLINE float NAME(score_of)(NAME(Scores) *scores, idx pdf, idx t) {
    if (__builtin_expect(t - scores->starts[pdf] >= WINDOW, 0)) NAME(score_window)(scores, pdf, t);
    return scores->windows[pdf * WINDOW + t - scores->starts[pdf]];
}
