/* Decoders for the parts of Kaldi's binary formats that are stored a frame or a byte at a time. */
#pragma once

#include "common.h"

enum { NEED_MORE = -1, MALFORMED = -2 };

INLINE int32_t int_at(const uint8_t *at) {
    int32_t value;
    memcpy(&value, at, 4);
    return value;
}

/* Walk `frames` frames of posteriors; each number is a size byte of 4 and four bytes. An entry is
 * an id and a weight or, with `vectors`, an id and a float vector. The first pass (offsets NULL)
 * only counts entries and weights. The result is the number of bytes, NEED_MORE or MALFORMED. */
INLINE idx walk_posteriors(const uint8_t *data, idx length, idx frames, int vectors, idx counts[2],
                           int32_t *offsets, int32_t *ids, int32_t *sizes, float *weights) {
    idx at = 0, entries = 0, values = 0;
    for (idx t = 0; t < frames; t++) {
        if (length - at < 5) return NEED_MORE;
        idx count = int_at(data + at + 1);
        if (data[at] != 4 || count < 0) return MALFORMED;
        at += 5;
        if (offsets) offsets[t] = (int32_t)entries;
        for (; count; count--, entries++) {
            idx size = 1, header = vectors ? 13 : 6;
            if (length - at < header) return NEED_MORE;
            if (data[at] != 4 || data[at + header - (vectors ? 5 : 1)] != 4) return MALFORMED;
            if (vectors && (memcmp(data + at + 5, "FV ", 3) || (size = int_at(data + at + 9)) < 0)) return MALFORMED;
            if ((length - at - header) / 4 < size) return NEED_MORE;
            if (offsets) {
                ids[entries] = int_at(data + at + 1);
                if (vectors) sizes[entries] = (int32_t)size;
                memcpy(weights + values, data + at + header, 4 * size);
            }
            at += header + 4 * size;
            values += size;
        }
    }
    if (offsets) offsets[frames] = (int32_t)entries;
    counts[0] = entries, counts[1] = values;
    return MAX(entries, values) > INT32_MAX ? MALFORMED : at;
}

/* Map ids through `table`, add up a frame's neighbouring entries that meet (a state's self-loop and
 * exit do), and drop zero weights. The result is the number of entries left, or MALFORMED. */
static idx map_entries(const Sparse *post, const int32_t *table, int32_t *offsets, int32_t *ids, float *weights) {
    idx n = 0;
    for (idx t = 0; t < post->frames; t++) {
        idx start = offsets[t] = (int32_t)n;
        for (idx e = post->offsets[t]; e < post->offsets[t + 1]; e++) {
            int32_t id = table[post->ids[e]];
            if (id < 0) return MALFORMED;
            if (post->weights[e] == 0) continue;
            if (n > start && ids[n - 1] == id)
                weights[n - 1] += post->weights[e];
            else
                ids[n] = id, weights[n++] = post->weights[e];
        }
    }
    return offsets[post->frames] = (int32_t)n;
}

/* Kaldi's "CM" format: a byte a value, column by column, piecewise linear between four
 * percentiles of the column. The arithmetic keeps Kaldi's precisions, so the bits are the same. */
static void decompress_columns(const float *percentiles, const uint8_t *bytes, idx rows, idx cols, float *out) {
    enum { WIDE = 8 };
    float values[WIDE][256];
    for (idx c0 = 0; c0 < cols; c0 += WIDE) {
        idx n = MIN(WIDE, cols - c0);
        for (idx c = 0; c < n; c++) {
            const float *p = percentiles + 4 * (c0 + c);
            float low = p[1] - p[0], middle = p[2] - p[1], high = p[3] - p[2];
            for (int v = 0; v <= 64; v++) values[c][v] = p[0] + low * (float)v * (1 / 64.0f);
            for (int v = 1; v <= 128; v++) values[c][64 + v] = p[1] + middle * (float)v * (1 / 128.0f);
            for (int v = 1; v <= 63; v++) values[c][192 + v] = (float)(p[2] + high * (float)v * (1 / 63.0));
        }
        const uint8_t *from = bytes + c0 * rows;
        for (idx r = 0; r < rows; r++) {
            float *to = out + r * cols + c0;
            if (n == WIDE)
                UNROLL for (int c = 0; c < WIDE; c++) to[c] = values[c][from[c * rows + r]];
            else
                for (idx c = 0; c < n; c++) to[c] = values[c][from[c * rows + r]];
        }
    }
}
