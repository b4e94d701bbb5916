/* Scores in 16-bit integers, two dimensions to a lane; model/rounding.py has the format. Included
 * by on_demand.h for the instruction sets that have these products. */

#if LANES == 16
#define X86(name) _mm512_##name
#define INTEGERS __m512i
#else
#define X86(name) _mm256_##name
#define INTEGERS __m256i
#endif

/* Put pairs of rounded values in the place of the first `count` frames of the columns. */
static void NAME(round_columns)(NAME(Scores) *scores, idx count) {
    const float *centre = scores->gmm->steps, *per_unit = centre + scores->x.cols;
    for (idx j = 0; j < scores->x.cols; j++)
        for (idx t = 0; t < count; t += LANES) {
            vf steps = (VF(scores->columns + j * STRIDE + t) - centre[j]) * per_unit[j];
            steps = NAME(vmin)(NAME(vmax)(steps, NAME(splat)(-16383)), NAME(splat)(16383));
            INTEGERS value = X86(cvtps_epi32)(steps);
            vi *pair = (vi *)(scores->columns + j / 2 * STRIDE + t);
            *pair = j % 2 ? *pair | (vi)X86(slli_epi32)(value, 16) : (vi)value & 0xffff;
        }
}

/* Score a window for `count` Gaussians (a compile-time constant), of `pairs` pairs each. */
INLINE void NAME(score_rounded)(int count, const Mixtures *gmm, idx first, const float *columns,
                                idx pairs, float *out) {
    const int32_t *rows = gmm->pairs + first * 2 * pairs;
    vi sums[6][VECTORS] = {0};
    for (idx j = 0; j < pairs; j++, columns += STRIDE)
        UNROLLED_FOR (int m = 0; m < count; m++) {
            INTEGERS mean = X86(set1_epi32)(rows[2 * m * pairs + j]);
            INTEGERS scale = X86(set1_epi32)(rows[(2 * m + 1) * pairs + j]);
            UNROLLED_FOR (int v = 0; v < VECTORS; v++) {
                INTEGERS frames = (INTEGERS)VF(columns + v * LANES);
                INTEGERS distance = X86(mulhrs_epi16)(X86(sub_epi16)(frames, mean), scale);
                sums[m][v] += (vi)X86(madd_epi16)(distance, distance);
            }
        }
    const float *terms = gmm->terms + 2 * first;
    UNROLLED_FOR (int m = 0; m < count; m++)
        UNROLLED_FOR (int v = 0; v < VECTORS; v++)
            VF(out + m * WINDOW + v * LANES) =
                terms[2 * m] - terms[2 * m + 1] * __builtin_convertvector(sums[m][v], vf);
}

/* All the Gaussians of a pdf, four at a time. */
INLINE void NAME(score_rounded_mixture)(const NAME(Scores) *scores, idx first, idx count, idx t,
                                        idx pairs) {
    const float *columns = scores->columns + t % SPAN;
    idx m = 0;
#define GROUPS_OF(n) \
    for (; m + n <= count; m += n) \
    NAME(score_rounded)(n, scores->gmm, first + m, columns, pairs, scores->gaussians + m * WINDOW)
    GROUPS_OF(4);
    GROUPS_OF(2);
    GROUPS_OF(1);
#undef GROUPS_OF
}

#undef X86
#undef INTEGERS
