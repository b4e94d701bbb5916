/* Small dense linear algebra in float64. Included once for each instruction set.
 *
 * At 40 dimensions a call through numpy to LAPACK costs several times its arithmetic, and releases
 * and retakes the GIL. Rows are padded with zeros to a `width` of whole vectors.
 */

/* out = sum over k < n of weights[k] * rows[k], in the first `width` columns: whole vectors. */
INLINE void NAME(combine)(const double *weights, const double *rows, idx n, idx step, idx width,
                          double *out) {
    idx j = 0;
#define COMBINE(vectors) \
    for (; j + vectors * DOUBLES <= width; j += vectors * DOUBLES) { \
        vd sum[vectors] = {{0}}; \
        for (idx k = 0; k < n; k++) \
            UNROLLED_FOR (int v = 0; v < vectors; v++) \
                sum[v] += weights[k] * VD(rows + k * step + j + v * DOUBLES); \
        UNROLLED_FOR (int v = 0; v < vectors; v++) VD(out + j + v * DOUBLES) = sum[v]; \
    }
    COMBINE(6) COMBINE(5) COMBINE(2) COMBINE(1)
#undef COMBINE
}

/* rows[k] -= left[k] * right, for k < n. */
INLINE void NAME(subtract_outer)(double *rows, idx n, idx width, const double *left,
                                 const double *right) {
    idx j = 0;
#define SUBTRACT(vectors) \
    for (; j + vectors * DOUBLES <= width; j += vectors * DOUBLES) { \
        vd part[vectors]; \
        UNROLLED_FOR (int v = 0; v < vectors; v++) part[v] = VD(right + j + v * DOUBLES); \
        for (idx k = 0; k < n; k++) { \
            double scale = left[k]; \
            UNROLLED_FOR (int v = 0; v < vectors; v++) \
                VD(rows + k * width + j + v * DOUBLES) -= scale * part[v]; \
        } \
    }
    SUBTRACT(6) SUBTRACT(5) SUBTRACT(2) SUBTRACT(1)
#undef SUBTRACT
}

INLINE double NAME(dot)(const double *a, const double *b, idx n) {
    vd sum = {0};
    double total = 0;
    idx j = 0;
    for (; j + DOUBLES <= n; j += DOUBLES) sum += VD(a + j) * VD(b + j);
    for (; j < n; j++) total += a[j] * b[j];
    return total + NAME(hsum_doubles)(sum);
}

/* to[i, :columns] = from[i, :columns], for i < n. */
static void NAME(copy_rows)(double *to, idx to_step, const double *from, idx from_step, idx n,
                            idx columns) {
    for (idx i = 0; i < n; i++)
        memcpy(to + i * to_step, from + i * from_step, columns * sizeof(double));
}

/* out[i] = sum over k < depth of a[i, k] * b[k], for i < n. All rows are `width` apart. */
static void NAME(multiply)(const double *a, const double *b, idx n, idx depth, idx width,
                           double *out) {
    for (idx i = 0; i < n; i++)
        NAME(combine)(a + i * width, b, depth, width, width, out + i * width);
}

static void NAME(transpose)(const double *a, idx n, idx width, double *out) {
    for (idx i = 0; i < n; i++)
        for (idx j = 0; j < n; j++) out[j * width + i] = a[i * width + j];
}

/* Gaussian elimination of a, n x n, with partial pivoting: log |det a|, or -inf if it is singular.
 * With `inverting`, a becomes its inverse; else it is overwritten. `work` holds 3 * width numbers.
 */
static double NAME(eliminate)(double *a, idx n, idx width, int inverting, double *work, int *sign) {
    double *row = work, *column = work + width, *order = column + width, total = 0;
    *sign = 1;
    for (idx k = 0; k < n; k++) {
        idx first = inverting ? 0 : k, best = k;
        for (idx j = first; j < n; j++) column[j] = a[j * width + k];
        for (idx j = k + 1; j < n; j++) best = fabs(column[j]) > fabs(column[best]) ? j : best;
        double pivot = column[best];
        if (pivot == 0) return -INFINITY;
        total += log(fabs(pivot));
        *sign *= (pivot < 0) != (best != k) ? -1 : 1;
        order[k] = (double)best;
        if (inverting)
            for (idx j = 0; j < n; j++) a[j * width + k] = j == best;
        for (idx j = 0; j < width; j += DOUBLES) {
            VD(row + j) = VD(a + best * width + j) * (1 / pivot);
            VD(a + best * width + j) = VD(a + k * width + j);
        }
        column[best] = column[k];
        NAME(subtract_outer)(a + first * width, n - first, width, column + first, row);
        for (idx j = 0; j < width; j += DOUBLES) VD(a + k * width + j) = VD(row + j);
    }
    for (idx k = n - 1; inverting && k >= 0; k--) /* undo the row swaps, as column swaps */
        for (idx j = 0, other = (idx)order[k]; j < n && other != k; j++) {
            double held = a[j * width + k];
            a[j * width + k] = a[j * width + other], a[j * width + other] = held;
        }
    return total;
}

/* *out = log |det| of the first n columns of a, whose rows are `step` apart. */
static int NAME(log_det)(const double *a, idx n, idx step, double *out) {
    idx width = ROUND_UP(n, DOUBLES);
    double *copy = scratch((n + 3) * width * sizeof(double));
    int sign;
    if (!copy) return -1;
    NAME(copy_rows)(copy, width, a, step, n, n);
    *out = NAME(eliminate)(copy, n, width, 0, copy + n * width, &sign);
    free(copy);
    return 0;
}

/* rows[k] -= left[k] . right, for k < n, where left[k] is four numbers and right four rows. */
INLINE void NAME(subtract_four)(double *rows, idx n, idx width, const double *left,
                                const double *right) {
    idx j = 0;
#define SUBTRACT(vectors) \
    for (; j + vectors * DOUBLES <= width; j += vectors * DOUBLES) { \
        vd part[4][vectors]; \
        UNROLLED_FOR (int p = 0; p < 4; p++) \
            UNROLLED_FOR (int v = 0; v < vectors; v++) \
                part[p][v] = VD(right + p * width + j + v * DOUBLES); \
        for (idx k = 0; k < n; k++) { \
            double a = left[4 * k], b = left[4 * k + 1], c = left[4 * k + 2], d = left[4 * k + 3]; \
            UNROLLED_FOR (int v = 0; v < vectors; v++) { \
                double *at = rows + k * width + j + v * DOUBLES; \
                VD(at) = \
                    VD(at) - a * part[0][v] - b * part[1][v] - c * part[2][v] - d * part[3][v]; \
            } \
        } \
    }
    if (ROWS == 8) SUBTRACT(6)
    SUBTRACT(2) SUBTRACT(1)
#undef SUBTRACT
}

/* Invert a symmetric matrix in place by Gauss-Jordan steps, four per pass. The pivots are those of
 * Cholesky, so one at or below `tolerance` times its diagonal entry means that the matrix is not
 * safely positive definite: then the result is 1. `work` holds 9 * width numbers, and ends up
 * with the pivots at its start. */
static int NAME(invert_definite)(double *a, idx n, idx width, double tolerance, double *work) {
    double *least = work, *panel = least + width, *columns = panel + 4 * width;
    for (idx k = 0; k < n; k++) least[k] = MAX(tolerance * a[k * width + k], 0);
    for (idx k = 0; k < n; k += 4) {
        idx count = MIN(4, n - k);
        memset(panel, 0, 4 * width * sizeof(double));
        memcpy(panel, a + k * width, count * width * sizeof(double));
        for (idx j = 0; j < n; j++) {
            memcpy(columns + 4 * j, a + j * width + k, 4 * sizeof(double));
            memset(a + j * width + k, 0, 4 * sizeof(double));
        }
        for (idx p = 0; p < count; p++) {
            double pivot = panel[p * width + k + p], column[4];
            if (!(pivot > least[k + p])) return 1;
            work[k + p] = pivot;
            UNROLLED_FOR (int q = 0; q < 4; q++)
                column[q] = panel[q * width + k + p], panel[q * width + k + p] = q == p;
            for (idx j = 0; j < width; j += DOUBLES) {
                vd scaled = VD(panel + p * width + j) * (1 / pivot);
                UNROLLED_FOR (int q = 0; q < 4; q++)
                    VD(panel + q * width + j) -= column[q] * scaled;
                VD(panel + p * width + j) = scaled;
            }
        }
        NAME(subtract_four)(a, k, width, columns, panel);
        NAME(subtract_four)(a + (k + count) * width, n - k - count, width,
                            columns + 4 * (k + count), panel);
        memcpy(a + k * width, panel, count * width * sizeof(double));
    }
    return 0;
}

/* Invert `count` symmetric matrices into rows of `width`, a multiple of 8; 1 if any is not safely
 * positive definite. With `mix`, matrix i is the sum over k < parts of mix[i, k] * g[k]. */
static int NAME(invert)(const double *g, idx parts, const double *mix, idx count, idx size,
                        double tolerance, double *out, idx width) {
    idx area = size * width;
    double *work = scratch((9 * width + (mix ? parts * area : 0)) * sizeof(double)),
           *padded = work + 9 * width;
    int status = 0;
    if (!work) return -1;
    if (mix) NAME(copy_rows)(padded, width, g, size, parts * size, size);
    for (idx i = 0; i < count && !status; i++, out += area) {
        if (mix) {
            NAME(combine)(mix + i * parts, padded, parts, area, area, out);
        } else {
            memset(out, 0, area * sizeof(double));
            NAME(copy_rows)(out, width, g + i * size * size, size, size, size);
        }
        status = NAME(invert_definite)(out, size, width, tolerance, work);
    }
    free(work);
    return status;
}

/* The players p and q of match m, in one round of a tournament among n. */
INLINE void NAME(pair_of)(idx n, idx round, idx m, idx *p, idx *q) {
    idx rounds = (n - 1) | 1;
    *p = round + m - (round + m >= rounds) * rounds;
    *q = m ? round - m + (round < m) * rounds : n - 1;
}

/* One-sided Jacobi: rotate pairs of a's n rows until all are orthogonal, and leave their squared
 * lengths in `squares`. They are then the right singular vectors, each times its singular value.
 * A round pairs the rows off as in a tournament, so that its rotations do not wait for each other.
 * `work` holds 3 * width numbers. The result is 1 if the rows do not converge. */
static int NAME(orthogonalise)(double *a, idx n, idx width, double *squares, double *work) {
    double *cosines = work, *sines = work + width, *dots = sines + width;
    idx rounds = (n - 1) | 1;
    for (int sweep = 0; sweep < 40; sweep++) {
        int settled = 1;
        for (idx p = 0; p < n; p++) squares[p] = NAME(dot)(a + p * width, a + p * width, width);
        for (idx round = 0; round < rounds; round++) {
            idx first = n % 2, end = (n + 1) / 2, p, q;
            for (idx m = first; m < end; m++) {
                NAME(pair_of)(n, round, m, &p, &q);
                dots[m] = NAME(dot)(a + p * width, a + q * width, width);
            }
            for (idx m = first; m < end; m++) {
                NAME(pair_of)(n, round, m, &p, &q);
                double dot = dots[m], gap = squares[q] - squares[p];
                settled &=
                    dot * dot <= 1e-13 * squares[p] * squares[q]; /* convergence is quadratic */
                double tangent =
                    2 * dot / (gap + copysign(sqrt(gap * gap + 4 * dot * dot) + DBL_MIN, gap));
                cosines[m] = 1 / sqrt(1 + tangent * tangent), sines[m] = tangent * cosines[m];
                squares[p] -= tangent * dot, squares[q] += tangent * dot;
            }
            for (idx m = first; m < end; m++) {
                NAME(pair_of)(n, round, m, &p, &q);
                double c = cosines[m], s = sines[m];
                for (idx j = 0; j < width; j += DOUBLES) {
                    vd x = VD(a + p * width + j), y = VD(a + q * width + j);
                    VD(a + p * width + j) = c * x - s * y, VD(a + q * width + j) = s * x + c * y;
                }
            }
        }
        if (settled) return 0;
    }
    return 1;
}
