/* The row update and the inverses that it needs, in float64. Included once for each instruction set. */

#define DOUBLES (LANES / 2)

/* out = sum over k < n of weights[k] * rows[k], for rows of `width`, a whole number of vectors. */
INLINE void NAME(combine)(const double *weights, const double *rows, idx n, idx width, double *out) {
    idx j = 0;
#define COMBINE(vectors) \
    for (; j + vectors * DOUBLES <= width; j += vectors * DOUBLES) { \
        vd sum[vectors] = {{0}}; \
        for (idx k = 0; k < n; k++) \
            UNROLL for (int v = 0; v < vectors; v++) sum[v] += weights[k] * VD(rows + k * width + j + v * DOUBLES); \
        UNROLL for (int v = 0; v < vectors; v++) VD(out + j + v * DOUBLES) = sum[v]; \
    }
    COMBINE(6) COMBINE(5) COMBINE(2) COMBINE(1)
#undef COMBINE
}

/* rows[k] -= left[k] * right, for k < n. */
INLINE void NAME(subtract_outer)(double *rows, idx n, idx width, const double *left, const double *right) {
    idx j = 0;
#define SUBTRACT(vectors) \
    for (; j + vectors * DOUBLES <= width; j += vectors * DOUBLES) { \
        vd part[vectors]; \
        UNROLL for (int v = 0; v < vectors; v++) part[v] = VD(right + j + v * DOUBLES); \
        for (idx k = 0; k < n; k++) { \
            double scale = left[k]; \
            UNROLL for (int v = 0; v < vectors; v++) VD(rows + k * width + j + v * DOUBLES) -= scale * part[v]; \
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
    for (int lane = 0; lane < DOUBLES; lane++) total += sum[lane];
    return total;
}

/* Invert `count` symmetric matrices by Gauss-Jordan steps, into rows of `width`. The pivots are
 * those of Cholesky, so one at or below `tolerance` times its diagonal entry means that the matrix
 * is not safely positive definite: then the result is 1. */
static int NAME(invert)(const double *g, idx count, idx size, double tolerance, double *out, idx width) {
    double *row = scratch(2 * width * sizeof(double)), *column = row + width;
    if (!row) return -1;
    for (idx i = 0; i < count; i++, g += size * size, out += size * width) {
        memset(out, 0, size * width * sizeof(double));
        for (idx j = 0; j < size; j++) memcpy(out + j * width, g + j * size, size * sizeof(double));
        for (idx k = 0; k < size; k++) {
            double pivot = out[k * width + k];
            if (!(pivot > tolerance * g[k * size + k] && pivot > 0)) return free(row), 1;
            for (idx j = 0; j < size; j++) column[j] = out[j * width + k], out[j * width + k] = 0;
            out[k * width + k] = 1;
            for (idx j = 0; j < width; j += DOUBLES) VD(row + j) = VD(out + k * width + j) * (1 / pivot);
            NAME(subtract_outer)(out, size, width, column, row);
            memcpy(out + k * width, row, width * sizeof(double));
        }
    }
    free(row);
    return 0;
}

/* Gales's row update (appendix B.1), `sweeps` times over the d rows of w = [A b]. targets[i] is
 * G_i^-1 k_i. A^-1, whose column i serves as the cofactors of row i, follows by Sherman-Morrison. */
static int NAME(sweep)(double *w, const double *a_inverse, const double *g_inverses, idx width,
                       const double *targets, idx d, double beta, idx sweeps) {
    idx size = d + 1, span = ROUND_UP(d, DOUBLES);
    double *inverse = scratch((d * span + 4 * width) * sizeof(double));
    if (!inverse) return -1;
    double *cofactors = inverse + d * span, *direction = cofactors + width, *change = direction + width;
    double *spread = change + width;
    for (idx k = 0; k < d; k++) memcpy(inverse + k * span, a_inverse + k * d, d * sizeof(double));
    for (idx pass = 0; pass < sweeps; pass++)
        for (idx i = 0; i < d; i++) {
            for (idx k = 0; k < d; k++) cofactors[k] = inverse[k * span + i];
            NAME(combine)(cofactors, g_inverses + i * size * width, d, width, direction);
            double e1 = NAME(dot)(cofactors, direction, d), e2 = NAME(dot)(cofactors, targets + i * size, d);
            /* Of the two roots for f = w_i . cofactors, the one with e2's sign has the higher objective. */
            double root = sqrt(e2 * e2 + 4 * e1 * beta), f = (e2 >= 0 ? e2 + root : e2 - root) / 2;
            double alpha = beta / f;
            for (idx j = 0; j < size; j++) {
                double value = alpha * direction[j] + targets[i * size + j];
                change[j] = (value - w[i * size + j]) * (1 / f);
                w[i * size + j] = value;
            }
            NAME(combine)(change, inverse, d, span, spread);
            NAME(subtract_outer)(inverse, d, span, cofactors, spread);
        }
    free(inverse);
    return 0;
}

/* BFGS on each inverse, so that it maps changes[i] = G_i steps[i] back to steps[i]. */
static int NAME(secant)(double *inverses, idx count, idx size, idx width, const double *steps, const double *changes) {
    double *step = scratch(2 * width * sizeof(double)), *other = step + width;
    if (!step) return -1;
    for (idx i = 0; i < count; i++, inverses += size * width, steps += size, changes += size) {
        double bend = NAME(dot)(steps, changes, size);
        if (!(bend > 1e-12)) continue;
        memcpy(step, steps, size * sizeof(double));
        NAME(combine)(changes, inverses, size, width, other);
        double half = (1 + NAME(dot)(changes, other, size) / bend) / 2;
        for (idx j = 0; j < size; j++) other[j] = (other[j] - half * step[j]) / bend;
        NAME(subtract_outer)(inverses, size, width, step, other);
        NAME(subtract_outer)(inverses, size, width, other, step);
    }
    free(step);
    return 0;
}

#undef DOUBLES
