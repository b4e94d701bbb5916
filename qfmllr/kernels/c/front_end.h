/* Cepstra and spliced transforms, for one instruction set. twins/front_end.py defines the results.
 *
 * The cepstra are computed for LANES frames at once, a frame in each lane. So every step, the FFT
 * included, is the scalar algorithm with a vector in the place of each number.
 */

typedef uint32_t NAME(vu) __attribute__((vector_size(4 * LANES)));
typedef struct {
    vf re, im;
} NAME(Complex);

INLINE NAME(vu) NAME(scramble)(NAME(vu) x) {
    x = (x ^ x >> 16) * 0x7feb352du;
    x = (x ^ x >> 15) * 0x846ca68bu;
    return x ^ x >> 16;
}

/* The sum of the four bytes of each lane, minus its mean. */
INLINE vf NAME(centred_byte_sum)(NAME(vu) bits) {
#if LANES == 8
    __m256i pairs = _mm256_maddubs_epi16((__m256i)bits, _mm256_set1_epi8(1));
    vi sum = (vi)_mm256_madd_epi16(pairs, _mm256_set1_epi16(1));
#else
    NAME(vu) pairs = (bits & 0x00ff00ff) + (bits >> 8 & 0x00ff00ff);
    vi sum = (vi)((pairs & 0xffff) + (pairs >> 16));
#endif
    return __builtin_convertvector(sum - 510, vf);
}

/* `fill_column` for LANES columns at once, two rows at a time. The result is 0, and nothing is
 * done, unless the samples are 16-bit and all inside the signal. */
INLINE int NAME(fill_columns)(Signal signal, idx start, idx shift, idx count, float *columns,
                              idx width) {
    if (!signal.integers || start < 0 || start + LANES * shift > signal.size || count % 2) return 0;
    for (idx i = 0; i < count; i += 2) {
        NAME(vu) pairs;
        UNROLLED_FOR (int lane = 0; lane < LANES; lane++)
            pairs[lane] = int_at((const uint8_t *)(signal.integers + start + lane * shift + i));
        VF(columns + i * width) = __builtin_convertvector((vi)(pairs << 16) >> 16, vf);
        VF(columns + (i + 1) * width) = __builtin_convertvector((vi)pairs >> 16, vf);
    }
    return 1;
}

/* Fill x with the dithered frames from `frame` on, which start at `columns`; return their sums. */
static vf NAME(load_frames)(const Mfcc *plan, const float *columns, idx width, idx frame, vf *x) {
    NAME(vu) counter;
    for (int lane = 0; lane < LANES; lane++) counter[lane] = (uint32_t)(frame + lane) + plan->seed;
    counter = NAME(scramble)(counter);
    const float scale = plan->dither / BYTE_SUM_DEVIATION;
    const idx length = plan->length, shift = plan->shift;
    vf sum = {0};
    for (idx start = 0; start < length; start += shift, columns++) {
        const float *from = columns;
        for (idx i = start, end = MIN(start + shift, length); i < end; i++, from += width) {
            vf sample = VF(from);
            if (scale != 0) sample += scale * NAME(centred_byte_sum)(NAME(scramble)(counter));
            counter += COUNTER_STEP;
            sum += sample;
            x[i] = sample;
        }
    }
    return sum;
}

/* Remove the mean, pre-emphasise, window and pad with zeros; return the energy that was asked for.
 */
static vf NAME(shape_frames)(const Mfcc *plan, vf mean, vf *x) {
    const float *window = plan->window, preemphasis = plan->preemphasis;
    const idx length = plan->length;
    vf previous = x[0] - mean, raw_energy = {0}, energy = {0};
    for (idx i = 0; i < length; i++) {
        vf sample = x[i] - mean, shaped = (sample - preemphasis * previous) * window[i];
        raw_energy += sample * sample;
        energy += shaped * shaped;
        previous = sample;
        x[i] = shaped;
    }
    memset(x + length, 0, (plan->fft_size - length) * sizeof(vf));
    return plan->raw_energy ? raw_energy : energy;
}

INLINE NAME(Complex) NAME(plus)(NAME(Complex) a, NAME(Complex) b) {
    return (NAME(Complex)){a.re + b.re, a.im + b.im};
}
INLINE NAME(Complex) NAME(minus)(NAME(Complex) a, NAME(Complex) b) {
    return (NAME(Complex)){a.re - b.re, a.im - b.im};
}

INLINE NAME(Complex) NAME(rotated)(NAME(Complex) a, Root by) {
    return (NAME(Complex)){a.re * by.re - a.im * by.im, a.re * by.im + a.im * by.re};
}

/* Two radix-2 steps of decimation in frequency on z[0], z[q], z[2q] and z[3q], twiddled by root k.
 */
INLINE void NAME(butterfly)(NAME(Complex) *z, idx q, const Root *roots, idx k, int twiddled) {
    NAME(Complex) even_sum = NAME(plus)(z[0], z[2 * q]),
                  even_difference = NAME(minus)(z[0], z[2 * q]);
    NAME(Complex) odd_sum = NAME(plus)(z[q], z[3 * q]);
    NAME(Complex) odd_turned = {z[q].im - z[3 * q].im, z[3 * q].re - z[q].re};
    NAME(Complex) first = NAME(plus)(even_difference, odd_turned),
                  second = NAME(minus)(even_sum, odd_sum);
    NAME(Complex) third = NAME(minus)(even_difference, odd_turned);
    z[0] = NAME(plus)(even_sum, odd_sum);
    z[q] = twiddled ? NAME(rotated)(second, roots[2 * k]) : second;
    z[2 * q] = twiddled ? NAME(rotated)(first, roots[k]) : first;
    z[3 * q] = twiddled ? NAME(rotated)(third, roots[3 * k]) : third;
}

/* The FFT of n points in place, left in bit-reversed order. roots[k] is exp(-pi i k / n). */
static void NAME(fft)(NAME(Complex) *z, idx n, const Root *roots) {
    idx span = n;
    for (idx stride = 2; span >= 4; span /= 4, stride *= 4)
        for (idx start = 0; start < n; start += span) {
            NAME(butterfly)(z + start, span / 4, roots, 0, 0);
            for (idx j = 1; j < span / 4; j++)
                NAME(butterfly)(z + start + j, span / 4, roots, j * stride, 1);
        }
    if (span == 2)
        for (idx j = 0; j < n; j += 2) {
            NAME(Complex) difference = NAME(minus)(z[j], z[j + 1]);
            z[j] = NAME(plus)(z[j], z[j + 1]);
            z[j + 1] = difference;
        }
}

/* The power below the Nyquist frequency. The real frames are transformed as half as many complex
 * points; the spectra of the even and the odd samples are then taken apart, and recombined. */
static void NAME(power_spectrum)(const Mfcc *plan, vf *x, vf *power) {
    NAME(Complex) *z = (NAME(Complex) *)x;
    const idx n = plan->fft_size / 2;
    NAME(fft)(z, n, plan->roots);
    power[0] = (z[0].re + z[0].im) * (z[0].re + z[0].im);
    for (idx k = 1; k <= n / 2; k++) {
        NAME(Complex) a = z[plan->bit_reversal[k]], b = z[plan->bit_reversal[n - k]];
        NAME(Complex) even = {a.re + b.re, a.im - b.im}, odd = {a.im + b.im, b.re - a.re};
        odd = NAME(rotated)(odd, plan->roots[k]);
        NAME(Complex) low = NAME(plus)(even, odd), high = NAME(minus)(even, odd);
        power[k] = 0.25f * (low.re * low.re + low.im * low.im);
        power[n - k] = 0.25f * (high.re * high.re + high.im * high.im);
    }
}

INLINE vf NAME(weighted_sum)(const float *weights, const vf *values, idx count) {
    vf even = {0}, odd = {0}; /* two sums, so that neither waits for the other */
    idx k = 0;
    for (; k + 1 < count; k += 2) {
        even += weights[k] * values[k];
        odd += weights[k + 1] * values[k + 1];
    }
    if (k < count) even += weights[k] * values[k];
    return even + odd;
}

INLINE vf NAME(floored_log)(vf x, float floor) {
    return NAME(vlog)(NAME(vmax)(NAME(splat)(floor), x));
}

/* From the power spectra to `count` rows of cepstra. */
static void NAME(store_cepstra)(const Mfcc *plan, const vf *power, vf energy, vf *bands, idx count,
                                float *out) {
    for (idx band = 0; band < plan->num_bands; band++) {
        idx first = plan->band_starts[band], size = plan->band_ends[band] - first;
        const float *weights = plan->mel_banks + band * (plan->fft_size / 2) + first;
        bands[band] =
            NAME(floored_log)(NAME(weighted_sum)(weights, power + first, size), FLT_EPSILON);
    }
    for (idx c = 0; c < plan->num_ceps; c++) {
        vf value = c == plan->energy_column ? NAME(floored_log)(energy, plan->energy_floor)
                                            : NAME(weighted_sum)(plan->dct + c * plan->num_bands,
                                                                 bands, plan->num_bands);
        for (idx lane = 0; lane < count; lane++) out[lane * plan->num_ceps + c] = value[lane];
    }
}

/* Returns -1 if out of memory. */
static int NAME(cepstra)(const Mfcc *plan, Signal signal, idx num_frames, float *out) {
    const idx overlap = (plan->length - 1) / plan->shift, width = FRAMES_PER_BLOCK + overlap;
    const idx height = MIN(plan->shift, plan->length),
              num_vectors = plan->fft_size * 3 / 2 + plan->num_bands;
    vf *x = scratch(num_vectors * sizeof(vf) + height * width * sizeof(float));
    if (!x) return -1;
    vf *power = x + plan->fft_size, *bands = power + plan->fft_size / 2;
    float *columns = (float *)(x + num_vectors);

    for (idx block = 0; block < num_frames; block += FRAMES_PER_BLOCK) {
        idx size = MIN(FRAMES_PER_BLOCK, num_frames - block);
        for (idx column = 0; column < size + overlap;) {
            idx start = plan->first_sample + (block + column) * plan->shift;
            if (column + LANES <= width &&
                NAME(fill_columns)(signal, start, plan->shift, height, columns + column, width))
                column += LANES;
            else fill_column(signal, start, height, columns + column++, width);
        }
        for (idx at = 0; at < size; at += LANES) {
            vf sum = NAME(load_frames)(plan, columns + at, width, block + at, x);
            vf mean = {0};
            if (plan->remove_dc) mean = sum / (float)plan->length;
            vf energy = NAME(shape_frames)(plan, mean, x);
            NAME(power_spectrum)(plan, x, power);
            NAME(store_cepstra)(plan, power, energy, bands, MIN(LANES, size - at),
                                out + (block + at) * plan->num_ceps);
        }
    }
    free(x);
    return 0;
}

/* Returns -1 if out of memory. Consecutive frames lie end to end, so each spliced frame is already
 * in memory, overlapping the next: the matrix product reads them where they are. */
static int NAME(splice_transform)(const Splicing *plan, Matrix x, float *out) {
    const idx context = plan->depth / x.cols - 1,
              padded_size = ROUND_UP((BLOCK + context) * x.cols, 16);
    float *padded = scratch((padded_size + BLOCK * plan->width) * sizeof(float));
    if (!padded) return -1;
    float *product = padded + padded_size;
    for (idx block = 0; block < x.rows; block += BLOCK) {
        idx size = MIN(BLOCK, x.rows - block);
        for (idx t = 0; t < size + context; t++) {
            const float *from = x.data + MAX(0, MIN(block + t - plan->left, x.rows - 1)) * x.step;
            float *to = padded + t * x.cols;
            EACH_COLUMN(x.cols, to[j] = (from[j] - plan->mean[j]) * plan->scale[j],
                        VF(to + j) = (VF(from + j) - VF(plan->mean + j)) * VF(plan->scale + j));
        }
        NAME(gemm)(size, plan->out_dim, plan->depth, padded, x.cols, 1, plan->weights, plan->width,
                   product, plan->width, 0);
        const float *offset = plan->weights + plan->depth * plan->width;
        for (idx t = 0; t < size; t++) {
            const float *from = product + t * plan->width;
            float *to = out + (block + t) * plan->out_dim;
            EACH_COLUMN(plan->out_dim, to[j] = from[j] + offset[j],
                        VF(to + j) = VF(from + j) + VF(offset + j));
        }
    }
    free(padded);
    return 0;
}

static void NAME(add_moments)(Matrix x, double *restrict sums, double *restrict squares) {
    for (idx t = 0; t < x.rows; t++)
        for (idx j = 0; j < x.cols; j++) {
            double value = x.data[t * x.step + j];
            sums[j] += value;
            squares[j] += value * value;
        }
}
