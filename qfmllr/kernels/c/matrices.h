/* Kaldi's "CM" matrices. Included once for each instruction set.
 *
 * After a header {least, span, rows, cols} come four 16-bit percentiles for each column, and then a
 * byte per value, column by column, piecewise linear between the percentiles. The arithmetic keeps
 * Kaldi's precisions, so the bits are the same.
 */

INLINE vf NAME(expand)(vi code, const vf p[4]) {
    typedef double wide __attribute__((vector_size(8 * LANES)));
    vf v = __builtin_convertvector(code, vf);
    vf low = p[0] + (p[1] - p[0]) * v * (1 / 64.0f),
       middle = p[1] + (p[2] - p[1]) * (v - 64.0f) * (1 / 128.0f);
    wide high = __builtin_convertvector(p[2], wide) +
                __builtin_convertvector((p[3] - p[2]) * (v - 192.0f), wide) * (1 / 63.0);
    return NAME(pick)(code > 192, __builtin_convertvector(high, vf),
                      NAME(pick)(code > 64, middle, low));
}

/* Lanes are columns, and each reads the bytes of four rows at once. */
static void NAME(decompress)(const uint8_t *data, idx rows, idx cols, float *out) {
    float header[2];
    memcpy(header, data, sizeof header);
    for (idx start = 0; start < cols; start += LANES) {
        idx c0 = MAX(MIN(start, cols - LANES), 0), used = MIN(LANES, cols);
        const uint8_t *columns[LANES];
        vf p[4];
        for (idx lane = 0; lane < LANES; lane++) {
            idx c = MIN(c0 + lane, cols - 1);
            uint16_t codes[4];
            memcpy(codes, data + 16 + 8 * c, sizeof codes);
            for (int k = 0; k < 4; k++) {
                volatile float above =
                    header[1] * (float)(1 / 65535.0) * codes[k]; /* rounded before the sum */
                p[k][lane] = header[0] + above;
            }
            columns[lane] = data + 16 + 8 * cols + c * rows;
        }
        for (idx r = 0; r < rows;) {
            int count = r + 4 <= rows ? 4 : 1;
            vi codes;
            if (count == 4)
                _Pragma("GCC unroll 16") for (int lane = 0; lane < LANES; lane++) codes[lane] =
                    int_at(columns[lane] + r);
            else
                for (int lane = 0; lane < LANES; lane++) codes[lane] = columns[lane][r];
            for (; count; count--, r++, codes >>= 8) {
                vf values = NAME(expand)(codes & 255, p);
                if (used == LANES ||
                    (rows - r) * cols >= LANES) /* may spill into rows written later */
                    VF(out + r * cols + c0) = values;
                else memcpy(out + r * cols, &values, used * sizeof(float));
            }
        }
    }
}
