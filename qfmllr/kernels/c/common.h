/* Types and helpers that all kernels share. */
#pragma once

#include <float.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if !defined(__GNUC__) || __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "The kernels need GCC or Clang and a little-endian machine."
#endif

#define INLINE static inline __attribute__((always_inline))
#ifdef __clang__ /* given a count, it unrolls before inlining has shown the loop's length */
#pragma clang diagnostic ignored "-Wpass-failed"
#define UNROLLED_FOR _Pragma("clang loop unroll(full)") for
#else
#define UNROLLED_FOR _Pragma("GCC unroll 10") for
#endif
#define KEEP_LOOP \
    __asm__ volatile("") /* stops the compiler from turning a short loop into a call */
#undef MIN
#undef MAX
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define ROUND_UP(n, unit) (((n) + (unit) - 1) & -(idx)(unit)) /* unit is a power of two */

#ifdef __x86_64__
#define KEEP_IN_REGISTER(x) __asm__("" : "+v"(x))
#else
#define KEEP_IN_REGISTER(x) (void)0
#endif

enum {
    BLOCK = 96,         /* frames per block */
    FLUSH = 16 * BLOCK, /* frames between additions to the float64 sums */
    CHUNK = 1024,       /* entries sorted at a time */
    GROUP = 14,         /* entries scored at a time */
};
enum { FEW = 5, PANEL = 24 }; /* see moments.h */
#define CONVERGED 1e-9        /* see twins/update.py */

typedef ptrdiff_t idx;
typedef float f4 __attribute__((vector_size(16), aligned(4), may_alias));
typedef int32_t i4 __attribute__((vector_size(16), aligned(4), may_alias));
typedef int32_t i8 __attribute__((vector_size(32), aligned(4), may_alias));

typedef struct {
    const float *data;
    idx rows, cols, step;
} Matrix;

/* Frame t holds the entries offsets[t] to offsets[t + 1]. */
typedef struct {
    const int32_t *offsets, *ids;
    const float *weights;
    idx frames;
} Sparse;

/* A pdf holds the Gaussians offsets[pdf] to offsets[pdf + 1]; width is a multiple of 16. */
typedef struct {
    const float *rows, *constants;
    const int32_t *offsets;
    idx pdfs, width;
    /* The same in 16 bits, or NULL: see model/rounding.py. Only a search takes these. */
    const float *steps, *terms;
    const int32_t *pairs;
} Mixtures;

/* An entry of posteriors by pdf: its Gaussians, its frame in the block, and its place before
 * sorting. */
typedef struct {
    int32_t first, count;
    int16_t frame, index;
    float weight;
} Entry;

/* What `gather` reads, what it adds to, where it may keep frames, and its results. */
typedef struct {
    Matrix x, adapted;
    int by_gaussian;
    const float *directions;
    idx rank;
    double *gradient, *scatters, *totals;
    float *kept_x, *kept_precisions;
    idx used;
    double count, score;
} Gathering;

/* Refinement changes w, gradient and inverses. `change` is the curvature of `step` on the frames x
 * with precisions b, plus what `more` adds if there is one; it stops if that returns non-zero. */
enum { MOST_BATCHES = 4 };
typedef struct {
    double *w, *gradient, *inverses, *step, *change;
    idx d, width, sweeps, steps;
    double beta, tolerance;
    Matrix x[MOST_BATCHES], b[MOST_BATCHES];
    idx batches;
    int (*more)(void *context);
    void *context;
} Refinement;

/* A result of -1 means out of memory. */
typedef struct {
    int (*bounded)(const float *, idx, float);
    void (*decompress)(const uint8_t *, idx, idx, float *);
    int (*mixtures)(const Mixtures *, Matrix, const Sparse *, float *, float *, double *);
    void (*weighted_rows)(const float *, idx, const Sparse *, Matrix, float *);
    void (*row_dots)(const float *, const int32_t *, const float *, const int32_t *, idx, idx,
                     float *);
    int (*sum_by_id)(Matrix, const Sparse *, double *, idx);
    int (*log_likelihoods)(const Mixtures *, Matrix, float *);
    int (*moments)(Matrix, Matrix, double *, double *);
    int (*gather)(const Mixtures *, const Sparse *, Gathering *);
    int (*curvature)(Matrix, Matrix, const double *, double *);
    int (*log_det)(const double *, idx, idx, double *);
    int (*invert)(const double *, idx, const double *, idx, idx, double, double *, idx);
    int (*sweep)(double *, const double *, idx, const double *, idx, double, idx);
    int (*refine)(const Refinement *, double *);
    int (*closed_form)(const double *, const double *, const double *, const double *, idx, double,
                       double, double *, double *);
    int (*project)(const Sparse *, Matrix, Matrix, const float *, idx, const float *, double *,
                   float *);
    void (*spread)(const Sparse *, Matrix, const double *, idx, const double *, double *, double *);
} Kernels;

INLINE int32_t int_at(const uint8_t *at) {
    int32_t value;
    memcpy(&value, at, 4);
    return value;
}

/* Zeroed memory that starts on a cache line; release it with free. */
static inline void *scratch(size_t bytes) {
    void *memory;
    return posix_memalign(&memory, 64, bytes + !bytes) ? NULL : memset(memory, 0, bytes);
}

/* Several arrays in one `scratch`: TAKE them all to measure it, fill it, and TAKE them again. */
typedef struct {
    char *start;
    size_t used;
} Arena;

static inline void *take(Arena *arena, size_t bytes) {
    arena->used += ROUND_UP(bytes, 64);
    return arena->start ? arena->start + arena->used - ROUND_UP(bytes, 64) : NULL;
}

static inline int fill_arena(Arena *arena) {
    *arena = (Arena){scratch(arena->used), 0};
    return arena->start != NULL;
}

#define TAKE(type, count) take(&arena, (count) * sizeof(type))

/* The listed lanes of a and b, laid end to end. `indices` is the integer vector of their size. */
#ifdef __clang__
#define SHUFFLE(indices, ...) __builtin_shufflevector(__VA_ARGS__)
#else
#define SHUFFLE(indices, a, b, ...) __builtin_shuffle(a, b, (indices){__VA_ARGS__})
#endif

/* out[k] gets column j + k of four rows. */
INLINE void transpose_four(const float *const rows[4], idx j, f4 out[4]) {
    f4 a = *(const f4 *)(rows[0] + j), b = *(const f4 *)(rows[1] + j);
    f4 c = *(const f4 *)(rows[2] + j), d = *(const f4 *)(rows[3] + j);
    f4 ab_low = SHUFFLE(i4, a, b, 0, 4, 1, 5), ab_high = SHUFFLE(i4, a, b, 2, 6, 3, 7);
    f4 cd_low = SHUFFLE(i4, c, d, 0, 4, 1, 5), cd_high = SHUFFLE(i4, c, d, 2, 6, 3, 7);
    out[0] = SHUFFLE(i4, ab_low, cd_low, 0, 1, 4, 5),
    out[1] = SHUFFLE(i4, ab_low, cd_low, 2, 3, 6, 7);
    out[2] = SHUFFLE(i4, ab_high, cd_high, 0, 1, 4, 5),
    out[3] = SHUFFLE(i4, ab_high, cd_high, 2, 3, 6, 7);
}
