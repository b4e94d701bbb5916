/* Gaussian posteriors of sparse pdfs, for a block of frames. Included once for each instruction
 * set.
 *
 * A Gaussian is a row [mean / variance, 1 / variance, 0...] of whole vectors, so its log-likelihood
 * is its constant plus the dot product with a frame's row [x, -x^2 / 2, 0...].
 *
 * The block's entries are sorted by pdf: a pdf's rows are then fetched once, and its loops repeat
 * with the same lengths. They go through in small groups, a stage at a time, so that the long
 * dependency chain of one softmax overlaps with its neighbours'.
 */

typedef struct {
    const Mixtures *gmm;
    idx room;             /* the space for a group's scores */
    float *frames, *sums; /* BLOCK rows each */
    float *scores;        /* a group's log-likelihoods */
    float *shares;        /* its non-negligible weighted posteriors, in sets of four */
    float *bias;          /* the current pdf's constants */
    int32_t *chosen;      /* the Gaussian of each share */
    int32_t *targets;     /* the frame of each set of four shares */
    int32_t *slots;       /* by pdf, and all 0 between sorts */
    int32_t frame_of[CHUNK + 8], starts[CHUNK], pdfs[CHUNK + 1];
    Entry sorted[CHUNK + 1];
    float masses[BLOCK];
    double total; /* the log-likelihood so far */
} NAME(Mixer);

static NAME(Mixer) *NAME(open_mixer)(const Mixtures *gmm) {
    int32_t most = 0;
    for (idx pdf = 0; pdf < gmm->pdfs; pdf++)
        most = MAX(most, gmm->offsets[pdf + 1] - gmm->offsets[pdf]);
    idx room = MAX(2 * ROUND_UP(most, 16), 768),
        spare = room + 32; /* whole vectors are written at the ends */
    Arena arena = {0};
    for (;;) {
        NAME(Mixer) *mixer = TAKE(NAME(Mixer), 1);
        float *frames = TAKE(float, BLOCK * gmm->width), *sums = TAKE(float, BLOCK * gmm->width + 16);
        float *scores = TAKE(float, spare), *shares = TAKE(float, spare), *bias = TAKE(float, spare);
        int32_t *chosen = TAKE(int32_t, spare),
                               *targets = TAKE(int32_t, spare), *slots = TAKE(int32_t, gmm->pdfs);
        if (!mixer && !fill_arena(&arena)) return NULL;
        if (!mixer) continue;
        *mixer =
            (NAME(Mixer)){gmm, room, frames, sums, scores, shares, bias, chosen, targets, slots};
        return mixer;
    }
}

/* A counting sort of n entries, with the pdfs in order of appearance, as `pdfs` lists them. */
static void NAME(sort_entries)(NAME(Mixer) *mixer, const int32_t *ids, const float *weights,
                               idx n) {
    const int32_t *offsets = mixer->gmm->offsets;
    int32_t *restrict slots = mixer->slots, *restrict pdfs = mixer->pdfs, distinct = 0;
    memset(mixer->masses, 0, sizeof mixer->masses);
    for (idx e = 0; e < n; e++) {
        pdfs[distinct] = ids[e];
        distinct += !slots[ids[e]]++;
        mixer->masses[mixer->frame_of[e]] += fabsf(weights[e]);
    }
    pdfs[distinct] = pdfs[distinct - 1];
    for (int32_t k = 0, at = 0; k < distinct; k++) {
        int32_t count = slots[pdfs[k]];
        slots[pdfs[k]] = at, at += count;
    }
    for (idx e = 0; e < n; e++)
        mixer->sorted[slots[ids[e]]++] =
            (Entry){offsets[ids[e]], offsets[ids[e] + 1] - offsets[ids[e]],
                    (int16_t)mixer->frame_of[e], (int16_t)e, weights[e]};
    for (idx k = 0; k < distinct; k++) slots[pdfs[k]] = 0;
    mixer->sorted[n].first = -1;
}

/* Four Gaussians' scores for one or two frames, stored `apart` floats apart. `steps` are the
 * offsets of the Gaussians' rows. */
INLINE void NAME(score_four)(idx vectors, int n, const float *row, const idx steps[4], f4 bias,
                             const float *const frames[2], float *scores, idx apart, f4 tops[2]) {
    vf sum[2][4];
    UNROLLED_FOR (int k = 0; k < 4; k++) {
        vf part = VF(row + steps[k]);
        UNROLLED_FOR (int i = 0; i < n; i++) sum[i][k] = part * VF(frames[i]);
    }
    UNROLLED_FOR (idx j = LANES; j < vectors * LANES; j += LANES)
        UNROLLED_FOR (int k = 0; k < 4; k++) {
            vf part = VF(row + steps[k] + j);
            if (n == 2) KEEP_IN_REGISTER(part);
            UNROLLED_FOR (int i = 0; i < n; i++) sum[i][k] += part * VF(frames[i] + j);
        }
    UNROLLED_FOR (int i = 0; i < n; i++) {
        f4 four = *(f4 *)(scores + i * apart) =
            NAME(hsum4)(sum[i][0], sum[i][1], sum[i][2], sum[i][3]) + bias;
        tops[i] = NAME(max4)(tops[i], four);
    }
}

/* The scores of one or two entries of a pdf, each padded with -inf to whole vectors, and their
 * peaks. Also prefetches the model at `ahead`, and advances that. */
INLINE void NAME(score)(idx vectors, int n, const NAME(Mixer) *mixer, const Entry *entries,
                        float *scores, float *peaks, uintptr_t *ahead, uintptr_t end) {
    idx width = vectors * LANES, count = entries->count, apart = ROUND_UP(count, LANES),
        last = (count - 1) & -4;
    const float *row = mixer->gmm->rows + entries->first * width;
    const float *frames[2] = {mixer->frames + entries[0].frame * width,
                              mixer->frames + entries[n - 1].frame * width};
    vf held[2][5];
    f4 tops[2] = {-INFINITY - (f4){0}, -INFINITY - (f4){0}};
    if (LANES == 16 && __builtin_constant_p(vectors) && vectors == 5)
        UNROLLED_FOR (int i = 0; i < n; i++) {
            UNROLLED_FOR (int j = 0; j < 5; j++) held[i][j] = VF(frames[i] + j * LANES);
            frames[i] = (const float *)held[i];
        }
    UNROLLED_FOR (int i = 0; i < n; i++)
        VF(scores + (i + 1) * apart - LANES) = NAME(splat)(-INFINITY);
    const idx whole[4] = {0, width, 2 * width, 3 * width}, left = count - 1 - last;
    const idx clamped[4] = {0, MIN(1, left) * width, MIN(2, left) * width, left * width};
    for (idx m = 0; m < last; m += 4, row += 4 * width) {
        NAME(score_four)(vectors, n, row, whole, *(const f4 *)(mixer->bias + m), frames, scores + m,
                         apart, tops);
        UNROLLED_FOR (int line = 0; line < 5 * n; line++)
            __builtin_prefetch((const void *)(*ahead + 64 * line), 0, 2);
        *ahead = MIN(*ahead + 64 * 5 * n, end);
    }
    NAME(score_four)(vectors, n, row, clamped, *(const f4 *)(mixer->bias + last), frames,
                     scores + last, apart, tops);
    UNROLLED_FOR (int i = 0; i < n; i++)
        peaks[i] = MAX(MAX(tops[i][0], tops[i][1]), MAX(tops[i][2], tops[i][3]));
}

/* Append those of the first `count` shares that are NaN or above `least` in absolute value, and
 * their Gaussians, counted from `first`. The other lanes are usually 0, but NaN if the scores
 * overflowed. */
INLINE idx NAME(append_shares)(NAME(Mixer) *mixer, idx n, vf shares, idx count, float least,
                               int32_t first) {
    vf sizes = (vf)((vi)shares & 0x7fffffff);
    int real = (1 << MIN(count, LANES)) - 1;
#if LANES == 16
    __mmask16 counts =
        _mm512_mask_cmp_ps_mask((__mmask16)real, sizes, _mm512_set1_ps(least), _CMP_NLE_UQ);
    vi gaussians = first + (vi){0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    VF(mixer->shares + n) = _mm512_mask_compress_ps(shares, counts, shares);
    VF(mixer->chosen + n) = _mm512_mask_compress_ps((vf)gaussians, counts, (vf)gaussians);
    return n + __builtin_popcount(counts);
#elif LANES == 8
    static const i4 set_bits[16] = {{0},    {0},       {1},       {0, 1},      {2},    {0, 2},
                                    {1, 2}, {0, 1, 2}, {3},       {0, 3},      {1, 3}, {0, 1, 3},
                                    {2, 3}, {0, 2, 3}, {1, 2, 3}, {0, 1, 2, 3}};
    UNROLLED_FOR (int half = 0; half < 8; half += 4) {
        __m128 four = half ? _mm256_extractf128_ps(shares, 1) : _mm256_castps256_ps128(shares);
        int large = _mm256_movemask_ps(_mm256_cmp_ps(sizes, _mm256_set1_ps(least), _CMP_NLE_UQ));
        int counts = ((real & large) >> half) & 15;
        *(f4 *)(mixer->shares + n) = _mm_permutevar_ps(four, (__m128i)set_bits[counts]);
        *(i4 *)(mixer->chosen + n) = first + half + set_bits[counts];
        n += __builtin_popcount(counts);
    }
    return n;
#else
    vi counts = ~(sizes <= least);
    UNROLLED_FOR (int lane = 0; lane < LANES; lane++)
        mixer->shares[n] = shares[lane], mixer->chosen[n] = first + lane,
        n += counts[lane] & real >> lane & 1;
    return n;
#endif
}

/* sums[target] += shares . rows[chosen], for n shares in fours. */
INLINE void NAME(blend_fours)(idx vectors, NAME(Mixer) *mixer, idx n) {
    idx width = vectors * LANES;
    const float *rows = mixer->gmm->rows, *shares = mixer->shares;
    const int32_t *chosen = mixer->chosen, *targets = mixer->targets;
    float *sums = mixer->sums;
    for (idx at = 0; at < n; at += 4) {
        const float *a = rows + chosen[at] * width, *b = rows + chosen[at + 1] * width;
        const float *c = rows + chosen[at + 2] * width, *d = rows + chosen[at + 3] * width;
        float p = shares[at], q = shares[at + 1], r = shares[at + 2], s = shares[at + 3];
        float *to = sums + targets[at / 4] * width;
        UNROLLED_FOR (idx j = 0; j < width; j += LANES) {
            vf part = p * VF(a + j) + q * VF(b + j) + r * VF(c + j) + s * VF(d + j);
            KEEP_IN_REGISTER(part); /* so that only one addition waits for the previous four */
            VF(to + j) += part;
        }
    }
}

/* The sorted entries' log-likelihood, and either their part of the sums or their shares. */
INLINE void NAME(mix_sorted)(idx vectors, NAME(Mixer) *mixer, idx n, int summing, float *gammas) {
    const Mixtures *gmm = mixer->gmm;
    const int32_t *next = mixer->pdfs;
    uintptr_t ahead = 0, end = 0, row_bytes = vectors * LANES * sizeof(float);
    int32_t current = -1;
    for (const Entry *group = mixer->sorted; group < mixer->sorted + n;) {
        float peaks[GROUP + 16] = {0}, masses[GROUP + 16] = {0}, *at = mixer->scores;
        idx size = 0, kept = 0, most = MIN(GROUP, mixer->sorted + n - group);
        while (size < most &&
               at + 2 * ROUND_UP(group[size].count, LANES) <= mixer->scores + mixer->room) {
            const Entry *entry = group + size;
            if (entry->first != current) {
                current = entry->first, next++;
                NAME(copy)(mixer->bias, gmm->constants + current, entry->count);
                *(f4 *)(mixer->bias + entry->count) = -INFINITY - (f4){0};
                ahead = (uintptr_t)gmm->rows + gmm->offsets[*next] * row_bytes;
                end = (uintptr_t)gmm->rows + gmm->offsets[*next + 1] * row_bytes;
            }
            int both = entry[1].first == current;
            if (both) NAME(score)(vectors, 2, mixer, entry, at, peaks + size, &ahead, end);
            else NAME(score)(vectors, 1, mixer, entry, at, peaks + size, &ahead, end);
            size += 1 + both, at += (1 + both) * ROUND_UP(entry->count, LANES);
        }
        at = mixer->scores;
        for (idx k = 0; k < size; k++) {
            vf mass = {0};
            for (idx m = 0; m < group[k].count; m += LANES, at += LANES)
                mass += VF(at) = NAME(vexp)(VF(at) - peaks[k]);
            masses[k] = NAME(hsum)(mass);
        }
        at = mixer->scores;
        for (idx k = 0; k < size && (summing || gammas); k++) {
            Entry entry = group[k];
            /* A share below the rounding of its frame's sum would change nothing. */
            float scale = entry.weight / masses[k],
                  least = FLT_EPSILON * mixer->masses[entry.frame], *own = at;
            for (idx m = 0; m < entry.count; m += LANES, at += LANES) {
                if (!summing) {
                    VF(at) *= scale;
                    continue;
                }
                *(i8 *)(mixer->targets + kept / 4) = entry.frame + (i8){0};
                kept = NAME(append_shares)(mixer, kept, VF(at) * scale, entry.count - m, least,
                                           entry.first + (int32_t)m);
            }
            if (!summing) {
                memcpy(gammas + mixer->starts[entry.index], own, entry.count * sizeof(float));
                continue;
            }
            *(f4 *)(mixer->shares + kept) = (f4){0};
            *(i4 *)(mixer->chosen + kept) = entry.first + (i4){0};
            kept = ROUND_UP(kept, 4);
        }
        NAME(blend_fours)(vectors, mixer, kept);
        for (idx k = 0; k < size; k += LANES) VF(peaks + k) += NAME(vlog)(VF(masses + k));
        double total = 0;
        for (idx k = 0; k < size; k++) total += (double)group[k].weight * peaks[k];
        mixer->total += total;
        group += size;
    }
}

/* Start a block, with x's rows `which`. */
static void NAME(load_frames)(NAME(Mixer) *mixer, Matrix x, const idx *which, idx n) {
    idx d = x.cols, width = mixer->gmm->width;
    for (idx t = 0; t < n; t++) {
        const float *from = x.data + which[t] * x.step;
        float *frame = mixer->frames + t * width;
        for (idx j = 0; j < d; j += 16) /* prefetch the next block */
            __builtin_prefetch(
                (const void *)((uintptr_t)(from + j) + BLOCK * x.step * sizeof(float)), 0, 2);
        EACH_COLUMN(d, (frame[j] = from[j], frame[d + j] = -0.5f * from[j] * from[j]),
                    (VF(frame + j) = VF(from + j),
                     VF(frame + d + j) = -0.5f * VF(from + j) * VF(from + j)));
    }
}

/* Score a block, whose frames' entries must be contiguous in `post`. With `summing`, mixer->sums
 * gets each frame's sum of share * row. Else `gammas` may get the shares, and the result is their
 * end. */
static float *NAME(mix)(NAME(Mixer) *mixer, const Sparse *post, const idx *which, idx n,
                        int summing, float *gammas) {
    const Mixtures *gmm = mixer->gmm;
    idx width = gmm->width, t = 0;
    if (summing) memset(mixer->sums, 0, n * width * sizeof(float));
    for (idx e0 = post->offsets[which[0]], end = post->offsets[which[n - 1] + 1]; e0 < end;
         e0 += CHUNK) {
        idx count = MIN(CHUNK, end - e0), shares = 0;
        for (idx e = 0; e < count;) {
            idx stop = post->offsets[which[t] + 1] - e0, last = MIN(stop, count);
            do *(i8 *)(mixer->frame_of + e) = (int32_t)t + (i8){0};
            while ((e += 8) < last);
            e = last, t += stop <= count;
        }
        for (idx e = 0; gammas && e < count; e++)
            mixer->starts[e] = (int32_t)shares,
            shares += gmm->offsets[post->ids[e0 + e] + 1] - gmm->offsets[post->ids[e0 + e]];
        NAME(sort_entries)(mixer, post->ids + e0, post->weights + e0, count);
        if (width == 80 &&
            summing) /* 33 to 40 dimensions, by far the most common: fully unrolled */
            NAME(mix_sorted)(80 / LANES, mixer, count, 1, NULL);
        else if (width == 80) NAME(mix_sorted)(80 / LANES, mixer, count, 0, gammas);
        else NAME(mix_sorted)(width / LANES, mixer, count, summing, gammas);
        if (gammas) gammas += shares;
    }
    return gammas;
}
