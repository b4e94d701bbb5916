/* The front end's kernels as a Python module: front_end.h has the arithmetic, front_end.py calls
 * it. */

#include "module.h"

enum { FRAMES_PER_BLOCK = 32 }; /* a multiple of every instruction set's LANES */
#define COUNTER_STEP 0x9e3779b9u
#define BYTE_SUM_DEVIATION 147.80054f

typedef struct {
    float re, im;
} Root;

/* One of the two pointers is set. */
typedef struct {
    const int16_t *integers;
    const float *floats;
    idx size;
} Signal;

/* MfccPlan of definitions.py, with the tables that the FFT needs. */
typedef struct {
    idx first_sample, shift, length, fft_size, num_bands, num_ceps, energy_column;
    int remove_dc, raw_energy;
    uint32_t seed;
    float dither, preemphasis, energy_floor;
    const float *window, *mel_banks, *dct;
    const int32_t *band_starts, *band_ends, *bit_reversal;
    const Root *roots;
} Mfcc;

/* `weights` has a row of `width` for each of `depth` spliced inputs, and then a row of offsets. */
typedef struct {
    const float *mean, *scale, *weights;
    idx left, depth, width, out_dim;
} Splicing;

/* Copy `count` samples from `start` into a column of a matrix that is `width` wide. The signal is
 * mirrored at its ends. With a column for each frame shift, sample i of consecutive frames is found
 * side by side, in row i % shift from column i / shift on. */
static void fill_column(Signal signal, idx start, idx count, float *column, idx width) {
    int inside = start >= 0 && start + count <= signal.size;
    if (inside && signal.integers) {
        UNROLLED_FOR (idx i = 0; i < count; i++) column[i * width] = signal.integers[start + i];
    } else if (inside) {
        UNROLLED_FOR (idx i = 0; i < count; i++) column[i * width] = signal.floats[start + i];
    } else {
        for (idx i = 0; i < count; i++) {
            idx at = start + i;
            while (at < 0 || at >= signal.size) at = at < 0 ? -at - 1 : 2 * signal.size - 1 - at;
            column[i * width] = signal.integers ? signal.integers[at] : signal.floats[at];
        }
    }
}

#define KERNELS "front_end.h"
#include "instruction_sets.h"

/* The samples come as bytes, with a flag that says whether they are int16 or float32. */
FUNCTION(cepstra) {
    Mfcc plan;
    PyObject *window, *mel_banks, *dct, *starts, *ends, *roots, *reversal, *samples, *result;
    int is_int16;
    PARSE("(nnfpfOOOnpf)(OOOO)OpIO", &plan.first_sample, &plan.shift, &plan.dither, &plan.remove_dc,
          &plan.preemphasis, &window, &mel_banks, &dct, &plan.energy_column, &plan.raw_energy,
          &plan.energy_floor, &starts, &ends, &roots, &reversal, &samples, &is_int16, &plan.seed,
          &result);
    Array taper = array(&call, window, 'f', 1, 0), banks = array(&call, mel_banks, 'f', 2, 0);
    Array cosines = array(&call, dct, 'f', 2, 0), unit_roots = array(&call, roots, 'f', 2, 0);
    Array bytes = array(&call, samples, 'B', 1, 0), out = array(&call, result, 'f', 2, WRITE);
    idx half = banks.shape[1], sample_size = is_int16 ? 2 : 4;
    Array band_starts = indices(&call, starts, half), band_ends = indices(&call, ends, half + 1);
    Array bit_reversal = indices(&call, reversal, half);
    plan.length = taper.shape[0], plan.fft_size = 2 * half;
    plan.num_bands = banks.shape[0], plan.num_ceps = cosines.shape[0];
    plan.window = taper.data, plan.mel_banks = banks.data, plan.dct = cosines.data,
    plan.roots = unit_roots.data;
    plan.band_starts = band_starts.data, plan.band_ends = band_ends.data,
    plan.bit_reversal = bit_reversal.data;
    Signal signal = {is_int16 ? bytes.data : NULL, is_int16 ? NULL : bytes.data,
                     bytes.shape[0] / sample_size};

    shaped(&call, cosines, plan.num_ceps, plan.num_bands, 0);
    shaped(&call, unit_roots, plan.fft_size, 2, 0);
    shaped(&call, band_starts, plan.num_bands, 0, 0);
    shaped(&call, band_ends, plan.num_bands, 0, 0);
    shaped(&call, bit_reversal, half, 0, 0);
    shaped(&call, out, out.shape[0], plan.num_ceps, 0);
    require(&call, half > 0 && !(half & (half - 1)), "the FFT's size is not a power of two");
    require(&call, plan.shift > 0 && plan.length > 0 && plan.length <= plan.fft_size,
            "the frames do not fit the FFT");
    require(&call, signal.size > 0 && (uintptr_t)bytes.data % sample_size == 0,
            "the samples are absent or misaligned");
    RUN(status = CHOSEN(cepstra)(&plan, signal, out.shape[0], out.data));
    DONE(NONE);
}

FUNCTION(splice_transform) {
    PyObject *feats, *means, *scales, *transform, *result;
    idx left;
    PARSE("OOOnOO", &feats, &means, &scales, &left, &transform, &result);
    Matrix x = matrix(&call, feats, 0);
    Array mean = array(&call, means, 'f', 1, 0), scale = array(&call, scales, 'f', 1, 0);
    Array weights = array(&call, transform, 'f', 2, 0), out = array(&call, result, 'f', 2, WRITE);
    Splicing plan = {mean.data,        scale.data,  weights.data, left, weights.shape[0] - 1,
                     weights.shape[1], out.shape[1]};
    shaped(&call, mean, x.cols, 0, 0);
    shaped(&call, scale, x.cols, 0, 0);
    shaped(&call, out, x.rows, plan.out_dim, 0);
    require(&call,
            x.cols > 0 && plan.depth > 0 && plan.depth % x.cols == 0 &&
                plan.width == ROUND_UP(plan.out_dim, 16),
            "the transform does not fit the frames");
    RUN(status = CHOSEN(splice_transform)(&plan, x, out.data));
    DONE(NONE);
}

FUNCTION(add_moments) {
    PyObject *feats, *totals;
    PARSE("OO", &feats, &totals);
    Matrix x = matrix(&call, feats, 0);
    Array stats = array(&call, totals, 'd', 2, WRITE);
    shaped(&call, stats, 2, x.cols + 1, 0);
    RUN(CHOSEN(add_moments)(x, stats.data, (double *)stats.data + x.cols + 1));
    DONE(NONE);
}

MODULE(_front_end, 1, METHOD(cepstra), METHOD(splice_transform), METHOD(add_moments))
