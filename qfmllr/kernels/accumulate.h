/* Sums over frames of products with xi = [x, 1]. Included once for each instruction set.
 *
 * Products are float32. They are summed over BLOCK frames in registers, over FLUSH frames in
 * memory, and beyond that in float64, so rounding does not grow with the amount of speech.
 */

/* Rows t0 to t0 + n of [x, 1], `width` apart. */
INLINE void NAME(extend)(Matrix x, idx t0, idx n, float *xi, idx width) {
    for (idx t = 0; t < n; t++) {
        NAME(copy)(xi + t * width, x.data + (t0 + t) * x.step, x.cols);
        xi[t * width + x.cols] = 1;
    }
}

INLINE int NAME(flush_due)(idx t0, idx frames) { return t0 + BLOCK >= frames || (t0 + BLOCK) % FLUSH == 0; }

/* out[i] += sum over t of a[t, i] xi[t]. */
static int NAME(cross)(Matrix x, Matrix a, double *out) {
    idx size = x.cols + 1, width = ROUND_UP(size, LANES);
    float *xi = scratch((BLOCK + a.cols) * width * sizeof(float));
    if (!xi) return -1;
    float *sums = xi + BLOCK * width;
    for (idx t0 = 0; t0 < x.rows; t0 += BLOCK) {
        idx n = MIN(BLOCK, x.rows - t0);
        NAME(extend)(x, t0, n, xi, width);
        NAME(gemm)(a.cols, size, n, a.data + t0 * a.step, 1, a.step, xi, width, sums, width, t0 % FLUSH != 0);
        if (NAME(flush_due)(t0, x.rows))
            for (idx i = 0; i < a.cols; i++)
                for (idx j = 0; j < size; j++) out[i * size + j] += sums[i * width + j];
    }
    free(xi);
    return 0;
}

/* out[t, i] = b[t] . directions[i] for i < n, and totals += the sum of b's rows. */
static int NAME(coordinates)(Matrix b, const float *directions, idx n, float *out, double *totals) {
    idx d = b.cols, width = ROUND_UP(d, LANES), last = MAX(d - LANES, 0), parts = width / LANES;
    float *lanes = scratch((n + 5) * width * sizeof(float));
    if (!lanes) return -1;
    float *sums = lanes + n * width, *spare = sums + width;
    /* A row's last vector overlaps the one before; directions are laid out to count each entry once. */
#define LANE(j) ((j) < width - LANES ? (j) : (j) - last + width - LANES)
    for (idx i = 0; i < n; i++)
        for (idx j = 0; j < d; j++) lanes[i * width + LANE(j)] = directions[i * d + j];
    for (idx t = 0; t < b.rows; t += 4) {
        const float *rows[4];
        UNROLL for (int k = 0; k < 4; k++) {
            float *own = spare + k * width;
            if (t + k >= b.rows) rows[k] = memset(own, 0, width * sizeof(float));
            else if (d < LANES) rows[k] = memcpy(own, b.data + (t + k) * b.step, d * sizeof(float));
            else rows[k] = b.data + (t + k) * b.step;
        }
        for (idx i = 0; i < n; i++) {
            vf dot[4] = {{0}};
            for (idx part = 0; part < parts; part++) {
                idx j = MIN(part * LANES, last);
                UNROLL for (int k = 0; k < 4; k++) dot[k] += VF(rows[k] + j) * VF(lanes + i * width + part * LANES);
                if (!i) VF(sums + part * LANES) += VF(rows[0] + j) + VF(rows[1] + j) + VF(rows[2] + j) + VF(rows[3] + j);
            }
            f4 four = NAME(hsum4)(dot[0], dot[1], dot[2], dot[3]);
            UNROLL for (int k = 0; k < 4; k++) if (t + k < b.rows) out[(t + k) * n + i] = four[k];
        }
        if (t + 4 < b.rows && (t + 4) % (4 * BLOCK)) continue;
        for (idx j = 0; j < d; j++) totals[j] += sums[LANE(j)];
        memset(sums, 0, width * sizeof(float));
    }
#undef LANE
    free(lanes);
    return 0;
}

/* Second moments are summed about a centre near the frames' mean. About zero, features with a large
 * mean (raw cepstra) would lose their variation in the rounding of float32. */
typedef struct { idx size; double *square; float *centre; } NAME(Origin);

static NAME(Origin) NAME(choose_origin)(Matrix x) {
    idx size = x.cols + 1, step = x.rows / 32 + 1, count = (x.rows + step - 1) / step;
    double *square = scratch(size * (size + 1) * sizeof(double));
    if (!square) return (NAME(Origin)){0};
    float *centre = (float *)(square + size * size); /* its last entry, that of the 1 in xi, stays 0 */
    for (idx t = 0; t < x.rows; t += step)
        for (idx j = 0; j < x.cols; j++) centre[j] += x.data[t * x.step + j];
    for (idx j = 0; j < x.cols && count; j++) centre[j] /= (float)count;
    return (NAME(Origin)){size, square, centre};
}

/* to = from - centre, for n entries. */
INLINE void NAME(centred)(float *to, const float *from, const float *centre, idx n) {
    if (n < LANES)
        for (idx j = 0; j < n; j++) to[j] = from[j] - centre[j];
    else
        for (idx j = 0; j < n; j += LANES) {
            idx k = MIN(j, n - LANES);
            VF(to + k) = VF(from + k) - VF(centre + k);
        }
}

/* g += the moments about zero, from those about the centre: entry (j, k) is sums[places[j, k]]. */
static void NAME(add_moments)(NAME(Origin) origin, const float *sums, const int32_t *places, double *restrict g) {
    idx size = origin.size;
    const float *c = origin.centre;
    double *restrict s = origin.square, *last = s + (size - 1) * size;
    for (idx at = 0; at < size * size; at++) s[at] = sums[places[at]];
    for (idx j = 0; j < size; j++) {
        double first = last[j] + c[j] * last[size - 1];
        for (idx k = 0; k < size; k++) g[j * size + k] += s[j * size + k] + c[j] * last[k] + c[k] * first;
    }
}

/* scatter for a few weights: the upper triangle of (w xi)' xi, a weight at a time. */
static int NAME(scatter_few)(Matrix x, Matrix w, NAME(Origin) origin, double *out) {
    idx size = x.cols + 1, width = ROUND_UP(size, LANES);
    float *xi = scratch(((2 * BLOCK + w.cols * size) * width + size * size) * sizeof(float));
    if (!xi) return -1;
    float *scaled = xi + BLOCK * width;
    int32_t *places = (int32_t *)(scaled + (BLOCK + w.cols * size) * width);
    for (idx j = 0; j < size; j++)
        for (idx k = 0; k < size; k++) places[j * size + k] = (int32_t)(MIN(j, k) * width + MAX(j, k));
    for (idx t0 = 0; t0 < x.rows; t0 += BLOCK) {
        idx n = MIN(BLOCK, x.rows - t0);
        for (idx t = 0; t < n; t++) {
            NAME(centred)(xi + t * width, x.data + (t0 + t) * x.step, origin.centre, x.cols);
            xi[t * width + x.cols] = 1;
        }
        for (idx i = 0; i < w.cols; i++) {
            float *sums = scaled + (BLOCK + i * size) * width;
            for (idx t = 0; t < n; t++)
                for (idx j = 0; j < width; j += LANES)
                    VF(scaled + t * width + j) = w.data[(t0 + t) * w.step + i] * VF(xi + t * width + j);
            for (idx j = 0; j < size; j += LANES)
                NAME(gemm)(MIN(LANES, size - j), size - j, n, scaled + j, 1, width, xi + j, width,
                           sums + j * width + j, width, t0 % FLUSH != 0);
            if (NAME(flush_due)(t0, x.rows)) NAME(add_moments)(origin, sums, places, out + i * size * size);
        }
    }
    free(xi);
    return 0;
}

/* scatter for many weights, as one product of w' with the distinct pairs of xi.
 *
 * Pair p is xi[p mod size] * [xi, 0][p mod (size + 1)]. The two periods differ by one, so p walks
 * the wrapped diagonals of xi xi' and meets every pair within about size^2 / 2 steps, and a vector
 * of pairs is the product of two plain loads from periodic copies of the frame. */
static int NAME(scatter_many)(Matrix x, Matrix w, NAME(Origin) origin, double *out) {
    enum { PANEL = 3 * LANES };
    idx size = x.cols + 1, pairs = size * (size + 1) / 2 + size / 2, width = (pairs + PANEL - 1) / PANEL * PANEL;
    idx period = ROUND_UP(size + 1 + LANES, LANES) | LANES, n = w.cols; /* odd, to spread over cache sets */
    float *panel = scratch((BLOCK * (PANEL + 2 * period + n) + n * width + size * size) * sizeof(float));
    if (!panel) return -1;
    float *copies = panel + BLOCK * PANEL, *sums = copies + BLOCK * 2 * period, *weights = sums + n * width;
    int32_t *places = (int32_t *)(weights + BLOCK * n); /* the pair of each entry of xi xi' */
    for (idx p = 0, j = 0, k = 0; p < pairs; p++, j = j + 1 < size ? j + 1 : 0, k = k < size ? k + 1 : 0)
        if (k < size) places[j * size + k] = places[k * size + j] = (int32_t)p;
    for (idx t0 = 0; t0 < x.rows; t0 += BLOCK) {
        idx frames = MIN(BLOCK, x.rows - t0);
        for (idx t = 0; t < frames; t++) {
            const float *from = x.data + (t0 + t) * x.step;
            NAME(copy)(weights + t * n, w.data + (t0 + t) * w.step, n);
            for (idx side = 0; side < 2; side++) {
                float *row = copies + (side * BLOCK + t) * period;
                NAME(centred)(row, from, origin.centre, x.cols);
                row[x.cols] = 1;
                row[size] = 0;
                if (x.cols >= LANES)
                    NAME(centred)(row + size + side, from, origin.centre, LANES);
                else
                    for (idx j = size + side; j < period; j++) row[j] = row[j - size - side];
            }
        }
        for (idx p = 0; p < pairs; p += PANEL) {
            Factors factors = {.step = period};
            for (int v = 0; v < 3; v++) {
                factors.left[v] = copies + (p + v * LANES) % size;
                factors.right[v] = copies + BLOCK * period + (p + v * LANES) % (size + 1);
            }
            int add = t0 % FLUSH != 0;
            idx first = n >= ROWS ? ROWS : 4;
            if (first == ROWS) NAME(tile)(ROWS, 3, frames, weights, 1, n, panel, PANEL, sums + p, width, add, &factors);
            else NAME(tile)(4, 3, frames, weights, 1, n, panel, PANEL, sums + p, width, add, &factors);
            NAME(gemm)(n - first, MIN(PANEL, pairs - p), frames, weights + first, 1, n, panel, PANEL,
                       sums + first * width + p, width, add);
        }
        if (NAME(flush_due)(t0, x.rows))
            for (idx i = 0; i < n; i++) NAME(add_moments)(origin, sums + i * width, places, out + i * size * size);
    }
    free(panel);
    return 0;
}

/* out[i] += sum over t of w[t, i] xi[t] xi[t]'. */
static int NAME(scatter)(Matrix x, Matrix w, double *out) {
    NAME(Origin) origin = NAME(choose_origin)(x);
    if (!origin.square) return -1;
    int status = (w.cols <= 3 ? NAME(scatter_few) : NAME(scatter_many))(x, w, origin, out);
    free(origin.square);
    return status;
}

/* out[i] += sum over t of b[t, i] (step[i] . xi[t]) xi[t]: each G_i times a row, without G_i. */
static int NAME(curvature)(Matrix x, Matrix b, const double *step, double *out) {
    enum { PART = BLOCK / 2 }; /* both products' operands fit the first-level cache */
    idx d = x.cols, size = d + 1, width = ROUND_UP(d, LANES);
    float *moved = scratch((PART + 2 * size + 1) * width * sizeof(float));
    if (!moved) return -1;
    float *columns = moved + PART * width, *sums = columns + size * width, *tail = sums + size * width;
    for (idx i = 0; i < d; i++)
        for (idx j = 0; j < size; j++) columns[j * width + i] = (float)step[i * size + j];
    for (idx t0 = 0; t0 < x.rows; t0 += PART) {
        idx n = MIN(PART, x.rows - t0);
        const float *rows = x.data + t0 * x.step;
        NAME(gemm)(n, d, d, rows, x.step, 1, columns, width, moved, width, 0);
        for (idx j = 0; j < width; j += LANES) {
            vf bias = VF(columns + d * width + j), total = {0};
            for (idx t = 0; t < n; t++) {
                const float *weights = b.data + (t0 + t) * b.step + j;
                /* Lanes past d read into the next row and are never used; the last rows have none. */
                if ((x.rows - 1 - t0 - t) * b.step + d < j + LANES)
                    weights = memcpy(tail, weights, (d - j) * sizeof(float));
                total += VF(moved + t * width + j) = (VF(moved + t * width + j) + bias) * VF(weights);
            }
            VF(sums + d * width + j) += total;
        }
        NAME(gemm)(d, d, n, rows, 1, x.step, moved, width, sums, width, 1);
        if (t0 + PART < x.rows && (t0 + PART) % FLUSH) continue;
        for (idx i = 0; i < d; i++)
            for (idx j = 0; j < size; j++) out[i * size + j] += sums[j * width + i];
        memset(sums, 0, size * width * sizeof(float));
    }
    free(moved);
    return 0;
}
