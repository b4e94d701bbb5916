/* From cepstra to a UBM's posteriors. Included once for each instruction set.
 *
 * A result of -1 means out of memory.
 */

/* Normalise the frames from `first` on. Earlier ones only fill the window. */
static int NAME(online_cmvn)(const Normalisation *plan, Matrix x, idx first, float *restrict out) {
    const idx d = x.cols, oldest = MAX(first - plan->window, 0);
    const double *own = plan->stats, *global = own + 2 * (d + 1);
    double *restrict sums = scratch(2 * d * sizeof(double)), *restrict squares = sums + d;
    if (!sums) return -1;
    for (idx t = oldest; t < x.rows; t++) {
        const float *frame = x.data + t * x.step;
        const double is_full = t - plan->window >= oldest; /* then a frame leaves the window */
        const float *leaving = is_full ? frame - plan->window * x.step : frame;
        for (idx j = 0; j < d; j++) sums[j] += frame[j] - is_full * leaving[j];
        for (idx j = 0; j < d && plan->variances; j++)
            squares[j] += (double)frame[j] * frame[j] - is_full * leaving[j] * leaving[j];
        if (t < first) continue;

        double count = MIN(t + 1, plan->window), room = plan->window - count;
        double from_own = MIN(room, plan->most[0]),
               from_global = MIN(room - from_own, plan->most[1]);
        double a = from_own ? from_own / own[d] : 0, b = from_global / global[d];
        double share = 1 / (count + from_own + from_global);
        float *to = out + (t - first) * d;
        for (idx j = 0; j < d; j++)
            to[j] = frame[j] - (sums[j] + a * own[j] + b * global[j]) * share;
        for (idx j = 0; j < d && plan->variances; j++) {
            double mean = (sums[j] + a * own[j] + b * global[j]) * share;
            double square = (squares[j] + a * own[d + 1 + j] + b * global[d + 1 + j]) * share;
            to[j] /= sqrt(MAX(square - mean * mean, 1e-20));
        }
    }
    free(sums);
    return 0;
}

/* A bit for each of 16 scores that is at least `cutoff`. */
INLINE uint64_t NAME(at_least)(const float *scores, float cutoff) {
#if LANES == 16
    return _mm512_cmp_ps_mask(VF(scores), NAME(splat)(cutoff), _CMP_GE_OQ);
#elif LANES == 8
    return _mm256_movemask_ps((__m256)(VF(scores) >= cutoff)) |
           _mm256_movemask_ps((__m256)(VF(scores + 8) >= cutoff)) << 8;
#else
    uint64_t bits = 0;
    for (int lane = 0; lane < 16; lane++) bits |= (uint64_t)(scores[lane] >= cutoff) << lane;
    return bits;
#endif
}

/* List the scores within `beam` of the best, at most `most` of them, best first. Says how many. */
INLINE idx NAME(best_scores)(const float *scores, idx width, float beam, idx most, int32_t *ids,
                             float *best) {
    vf peak = VF(scores), other = peak;
    for (idx g = 0; g < width; g += 16) {
        UNROLLED_FOR (int j = 0; j < 16; j += LANES) peak = NAME(vmax)(peak, VF(scores + g + j));
        vf held = peak; /* two chains of maxima, so that neither waits for itself */
        peak = other, other = held;
    }
    float cutoff = NAME(hmax)(NAME(vmax)(peak, other)) - beam;
    idx count = 0;
    for (idx start = 0; start < width; start += 64) {
        uint64_t bits = 0;
        UNROLLED_FOR (int j = 0; j < 64; j += 16)
            if (start + j < width) bits |= NAME(at_least)(scores + start + j, cutoff) << j;
        for (; bits; bits &= bits - 1) {
            idx g = start + __builtin_ctzll(bits), at = count;
            if (count < most) count++;
            else if (scores[g] <= best[--at]) continue;
            for (; at && best[at - 1] < scores[g]; at--) {
                best[at] = best[at - 1], ids[at] = ids[at - 1];
                KEEP_LOOP;
            }
            best[at] = scores[g], ids[at] = g;
        }
        if (count == most) cutoff = best[most - 1];
    }
    return count;
}

static int NAME(select_gaussians)(const Selection *plan, Matrix x, int32_t *offsets, int32_t *ids,
                                  float *shares, double *total) {
    const idx d = x.cols, depth = plan->ubm.rows, width = plan->ubm.cols, step = plan->ubm.step;
    float *scores = scratch((FRAMES_A_BLOCK * (step + depth) + width) * sizeof(float));
    if (!scores) return -1;
    float *best = scores + FRAMES_A_BLOCK * step, *powers = best + width;
    const float usual_beam = -logf(plan->min_post);
    offsets[0] = 0;
    for (idx block = 0; block < x.rows; block += FRAMES_A_BLOCK) {
        idx size = MIN(FRAMES_A_BLOCK, x.rows - block);
        for (idx t = 0; t < size; t++) {
            const float *from = x.data + (block + t) * x.step;
            float *to = powers + t * depth;
            EACH_COLUMN(d, (to[j] = from[j], to[d + j] = from[j] * from[j]),
                        (VF(to + j) = VF(from + j), VF(to + d + j) = VF(from + j) * VF(from + j)));
            to[2 * d] = 1;
        }
        NAME(gemm)(size, width, depth, powers, depth, 1, plan->ubm.data, step, scores, step, 0);
        for (idx t = block; t < block + size; t++) {
            float weight = plan->weights ? plan->weights[t] : 1;
            float min_post = plan->min_post, beam = usual_beam;
            offsets[t + 1] = offsets[t];
            if (!weight) continue;
            if (plan->weights) beam = -logf(min_post = MIN(min_post / fabsf(weight), 0.99f));
            idx count = NAME(best_scores)(scores + (t - block) * step, width, beam, plan->most,
                                          ids + offsets[t], best);
            if (!count) continue; /* the scores are NaN */
            float peak = best[0], sum = 0;
            for (idx j = 0; j < count; j += LANES) VF(best + j) = NAME(vexp)(VF(best + j) - peak);
            for (idx j = 0; j < count; j++) sum += best[j];
            for (float least = min_post * sum; count > 1 && best[count - 1] < least;)
                sum -= best[--count];
            for (idx j = 0; j < count; j++)
                shares[offsets[t] + j] = best[j] * (plan->scale * weight / sum);
            offsets[t + 1] += count;
            *total += weight * (peak + logf(sum));
        }
    }
    free(scores);
    return 0;
}
