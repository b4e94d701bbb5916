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
#define UNROLL _Pragma("GCC unroll 10")
#define KEEP_LOOP __asm__ volatile("") /* stops the compiler from turning a short loop into a call */
#undef MIN
#undef MAX
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define ROUND_UP(n, unit) (((n) + (unit) - 1) & -(idx)(unit)) /* unit is a power of two */

enum { BLOCK = 96, FLUSH = 96 * BLOCK };

typedef ptrdiff_t idx;
typedef float f4 __attribute__((vector_size(16), aligned(4), may_alias));

typedef struct { const float *data; idx rows, cols, step; } Matrix;

/* Frame t holds the entries offsets[t] to offsets[t + 1]. */
typedef struct { const int32_t *offsets, *ids; const float *weights; idx frames; } Sparse;

/* A pdf holds the Gaussians offsets[pdf] to offsets[pdf + 1]; width is a multiple of 16. */
typedef struct { const float *rows, *constants; const int32_t *offsets; idx pdfs, width; } Mixtures;

/* Where the two factors of three vectors start, and how far apart their rows are. */
typedef struct { const float *left[3], *right[3]; idx step; } Factors;

/* Refinement changes w, gradient and inverses. It asks `curvature` to fill `change` for its `step`,
 * and stops if that returns other than 0. */
typedef struct {
    double *w, *gradient, *inverses, *step, *change;
    idx d, width, sweeps, steps;
    double beta, tolerance;
    int (*curvature)(void *context);
    void *context;
} Refinement;

/* A result of -1 means out of memory. */
typedef struct {
    int (*bounded)(const float *, idx, float);
    void (*decompress)(const uint8_t *, idx, idx, float *);
    int (*mixtures)(const Mixtures *, Matrix, const Sparse *, float *, float *, double *);
    void (*weighted_rows)(const float *, idx, const Sparse *, Matrix, float *);
    int (*sum_by_id)(Matrix, const Sparse *, double *, idx);
    int (*log_likelihoods)(const Mixtures *, Matrix, float *);
    int (*cross)(Matrix, Matrix, double *);
    int (*scatter)(Matrix, Matrix, double *);
    int (*curvature)(Matrix, Matrix, const double *, double *);
    int (*log_det)(const double *, idx, idx, double *);
    int (*invert)(const double *, idx, const double *, idx, idx, double, double *, idx);
    int (*sweep)(double *, const double *, idx, const double *, idx, double, idx);
    int (*refine)(const Refinement *, double *);
    int (*closed_form)(const double *, const double *, const double *, const double *, idx, double, double, double *, double *);
    int (*coordinates)(Matrix, const float *, idx, float *, double *);
    int (*project)(const Sparse *, Matrix, Matrix, const float *, idx, const float *, double *, float *);
    void (*spread)(const Sparse *, Matrix, const double *, idx, const double *, double *, double *);
} Kernels;

INLINE int32_t int_at(const uint8_t *at) {
    int32_t value;
    memcpy(&value, at, 4);
    return value;
}

/* Zeroed memory that starts on a cache line; release it with free. */
static void *scratch(size_t bytes) {
    void *memory;
    return posix_memalign(&memory, 64, bytes + !bytes) ? NULL : memset(memory, 0, bytes);
}
