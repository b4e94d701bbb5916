/* Updates of a transform w = [A b], d x (d + 1), in float64. Included once for each instruction
 * set. twins/update.py has the derivations. A result of 1 means that a matrix was singular. */

/* rows[k] -= left[k] * right for k < n, and then right = sum over k of weights[k] * rows[k]. */
INLINE void NAME(subtract_and_combine)(double *rows, idx n, idx width, const double *left,
                                       double *right, const double *weights) {
    idx j = 0;
#define BOTH(vectors) \
    for (; j + vectors * DOUBLES <= width; j += vectors * DOUBLES) { \
        vd part[vectors], sum[vectors] = {{0}}; \
        UNROLLED_FOR (int v = 0; v < vectors; v++) part[v] = VD(right + j + v * DOUBLES); \
        for (idx k = 0; k < n; k++) { \
            double scale = left[k], weight = weights[k]; \
            UNROLLED_FOR (int v = 0; v < vectors; v++) \
                sum[v] += weight * (VD(rows + k * width + j + v * DOUBLES) -= scale * part[v]); \
        } \
        UNROLLED_FOR (int v = 0; v < vectors; v++) VD(right + j + v * DOUBLES) = sum[v]; \
    }
    BOTH(5) BOTH(2) BOTH(1)
#undef BOTH
}

/* Gales's row update (appendix B.1), at most `sweeps` times over the rows of w. targets[i] is
 * G_i^-1 k_i. Column i of A^-1 serves as the cofactors of row i. `inverse` starts as A^-1 and
 * follows by Sherman-Morrison, one row late, so that each row needs a single pass over it. `work`
 * holds 5 * width numbers. */
static void NAME(update_rows)(double *w, double *inverse, const double *g_inverses, idx width,
                              const double *targets, idx d, double beta, idx sweeps, double *work) {
    idx size = d + 1, span = ROUND_UP(d, DOUBLES);
    double *cofactors = work, *earlier = work + width, *direction = earlier + width,
           *change = direction + width;
    double *spread = change + width;
    memset(work, 0, 5 * width * sizeof(double));
    for (idx pass = 0, converged = 0; pass < sweeps && !converged; pass++) {
        converged = 1;
        for (idx i = 0; i < d; i++) {
            const double *g = g_inverses + i * size * width;
            double *held = earlier, late = spread[i];
            earlier = cofactors, cofactors = held;
            for (idx k = 0; k < d; k++) cofactors[k] = inverse[k * span + i] - earlier[k] * late;
            NAME(combine)(cofactors, g, d, width, span, direction);
            if (span == d) direction[d] = NAME(dot)(cofactors, g + d * width, d);
            double e1 = NAME(dot)(cofactors, direction, d),
                   e2 = NAME(dot)(cofactors, targets + i * size, d);
            /* Of the two roots for f = w_i . cofactors, the one with e2's sign has the higher
             * objective. */
            double root = sqrt(e2 * e2 + 4 * e1 * beta),
                   over_f = 2 / (e2 >= 0 ? e2 + root : e2 - root);
            for (idx j = 0; j < size; j++) {
                double value = beta * over_f * direction[j] + targets[i * size + j];
                change[j] = (value - w[i * size + j]) * over_f;
                w[i * size + j] = value;
            }
            if (converged) {
                const double *row = w + i * size;
                double limit = CONVERGED * CONVERGED * over_f * over_f * NAME(dot)(row, row, size);
                converged = NAME(dot)(change, change, size) <= limit;
            }
            NAME(subtract_and_combine)(inverse, d, span, earlier, spread, change);
        }
    }
}

/* Eliminate A, in a copy with rows of whole vectors that becomes A^-1 if `inverting`: log |det A|.
 */
static double NAME(eliminate_linear)(const double *w, idx d, int inverting, double *copy,
                                     double *work) {
    idx span = ROUND_UP(d, DOUBLES);
    int sign;
    memset(copy, 0, d * span * sizeof(double));
    NAME(copy_rows)(copy, span, w, d + 1, d, d);
    return NAME(eliminate)(copy, d, span, inverting, work, &sign);
}

static int NAME(sweep)(double *w, const double *g_inverses, idx width, const double *targets, idx d,
                       double beta, idx sweeps) {
    double *work = scratch((5 + d) * width * sizeof(double)), *inverse = work + 5 * width;
    if (!work) return -1;
    int singular = NAME(eliminate_linear)(w, d, 1, inverse, work) == -INFINITY;
    if (!singular) NAME(update_rows)(w, inverse, g_inverses, width, targets, d, beta, sweeps, work);
    free(work);
    return singular;
}

/* ---- Refinement ---- */

/* BFGS on one inverse, so that it maps change = G step back to step. `work` holds 2 * width
 * numbers. */
INLINE void NAME(secant)(double *inverse, idx size, idx width, const double *step,
                         const double *change, double *work) {
    double bend = NAME(dot)(step, change, size), *padded = work, *other = work + width;
    if (!(bend > 1e-12)) return;
    memset(padded, 0, width * sizeof(double));
    memcpy(padded, step, size * sizeof(double));
    NAME(combine)(change, inverse, size, width, width, other);
    double half = (1 + NAME(dot)(change, other, size) / bend) / 2;
    for (idx j = 0; j < size; j++) other[j] = (other[j] - half * step[j]) * (1 / bend);
    NAME(subtract_outer)(inverse, size, width, padded, other);
    NAME(subtract_outer)(inverse, size, width, other, padded);
}

/* The true function along a step; `moved`, `copy` and `work` are workspace for its determinant. */
typedef struct {
    const double *w, *step;
    idx d;
    double beta, base, slope, bend, *moved, *copy, *work;
} NAME(Line);

/* The gain at a length, which replaces best = {gain, length} if it is higher. */
static double NAME(try_length)(const NAME(Line) *line, double length, double best[2]) {
    for (idx at = 0; at < line->d * (line->d + 1); at++)
        line->moved[at] = line->w[at] + length * line->step[at];
    double volume =
        NAME(eliminate_linear)(line->moved, line->d, 0, line->copy, line->work) - line->base;
    double gain = line->beta * volume + length * (line->slope - line->bend * length / 2);
    if (gain > best[0]) best[0] = gain, best[1] = length;
    return gain;
}

static void NAME(line_search)(const NAME(Line) *line, double best[2]) {
    best[0] = best[1] = 0;
    for (double reach = 1; best[0] <= 0 && reach > 1e-3; reach /= 4) {
        double half = NAME(try_length)(line, reach / 2, best),
               whole = NAME(try_length)(line, reach, best);
        if (!(2 * half > whole && whole > -INFINITY)) continue;
        double top = reach * MIN(2.0, (4 * half - whole) / (8 * half - 4 * whole));
        if (top > 0) NAME(try_length)(line, top, best);
    }
}

static int NAME(refine)(const Refinement *r, double *total) {
    idx d = r->d, size = d + 1, area = d * size, width = r->width, span = ROUND_UP(d, DOUBLES);
    double *work = scratch((5 + 5 * d) * width * sizeof(double)), *w = r->w,
           *gradient = r->gradient, *step = r->step;
    if (!work) return -1;
    double *inverse = work + 5 * width, *copy = inverse + d * width, *targets = copy + d * width;
    double *moved = targets + d * width, *start = moved + d * width;
    int status = 0;
    for (idx taken = 0; taken <= r->steps; taken++) {
        double base = NAME(eliminate_linear)(w, d, 1, inverse, work);
        if ((status = base == -INFINITY)) break;
        memcpy(start, inverse, d * span * sizeof(double));
        for (idx i = 0; i < d; i++) {
            double *g = r->inverses + i * size * width;
            if (taken) NAME(secant)(g, size, width, step + i * size, r->change + i * size, work);
            NAME(combine)(gradient + i * size, g, size, width, width, work);
            for (idx j = 0; j < size; j++) targets[i * size + j] = w[i * size + j] + work[j];
        }
        memcpy(moved, w, area * sizeof(double));
        NAME(update_rows)(moved, inverse, r->inverses, width, targets, d, r->beta, r->sweeps, work);
        for (idx at = 0; at < area; at++) step[at] = moved[at] - w[at];
        double slope = NAME(dot)(step, gradient, area), trace = 0, best[2];
        NAME(transpose)(start, d, span, copy);
        for (idx i = 0; i < d; i++) trace += NAME(dot)(copy + i * span, step + i * size, d);
        double promise = (slope + r->beta * trace) / 2;
        if (fabs(promise) <= r->tolerance * *total) {
            memcpy(w, moved, area * sizeof(double));
            *total += promise;
            break;
        }
        if (taken == r->steps) break;
        memset(r->change, 0, area * sizeof(double));
        for (idx k = 0; k < r->batches && !status; k++)
            status = NAME(curvature)(r->x[k], r->b[k], step, r->change);
        if (status || (r->more && (status = r->more(r->context)))) break;
        NAME(Line) line = {w,     step, d,   r->beta, base, slope, NAME(dot)(step, r->change, area),
                           moved, copy, work};
        NAME(line_search)(&line, best);
        for (idx at = 0; at < area; at++)
            w[at] += best[1] * step[at], gradient[at] -= best[1] * r->change[at];
        *total += best[0];
    }
    free(work);
    return status;
}

/* ---- The closed form at rank 1 ---- */

/* whiten = L^-1, where L L' = c, which is overwritten; returns 1 unless the pivots are positive. */
static int NAME(whitening)(double *c, idx d, idx width, double *whiten, double *column) {
    for (idx k = 0; k < d; k++) whiten[k * width + k] = 1;
    for (idx k = 0; k < d; k++) {
        double *row = c + k * width, *own = whiten + k * width, pivot = row[k];
        if (!(pivot > 0)) return 1;
        for (idx j = k + 1; j < d; j++) column[j] = row[j] * (1 / pivot);
        NAME(subtract_outer)(row + width, d - k - 1, width, column + k + 1, row);
        NAME(subtract_outer)(own + width, d - k - 1, width, column + k + 1, own);
        for (idx j = 0; j <= k; j++) own[j] *= 1 / sqrt(pivot);
    }
    return 0;
}

/* With Z = U S V', the rows of R = S V' come from Jacobi, and B = U f(S) V' = Z R' (f(S) / S^3) R.
 * That needs Z far from singular; if it is not, the result is 2, and the twin's SVD takes over. */
static int NAME(closed_form)(const double *w, const double *gradient, const double *shared,
                             const double *scales, idx d, double beta, double tolerance,
                             double *out, double *gain) {
    idx size = d + 1, width = ROUND_UP(size, 8), span = ROUND_UP(d, DOUBLES), area = size * width;
    double *work = scratch((12 * width + 6 * area) * sizeof(double));
    if (!work) return -1;
    double *mean = work + 9 * width, *last = mean + width, *squares = last + width,
           *g = squares + width;
    double *whiten = g + area, *z = whiten + area, *r = z + area, *p = r + area, *q = p + area;
    double mass = shared[size * size - 1];
    int sign, status = 0;
    NAME(copy_rows)(g, width, shared, size, size, size);
    memcpy(p, g, area * sizeof(double));
    for (idx i = 0; i < d; i++) status |= !(scales[i] > 0);
    if (status || NAME(invert_definite)(p, size, width, tolerance, work)) return free(work), 1;

    for (idx j = 0; j < d; j++) mean[j] = shared[d * size + j] / mass;
    for (idx i = 0; i < d; i++) { /* r: the centred scatter; q: the centred k, over sqrt(scales) */
        NAME(combine)(w + i * size, g, size, width, width, work);
        double over_root = 1 / sqrt(scales[i]);
        last[i] = gradient[i * size + d] + scales[i] * work[d];
        for (idx j = 0; j < d; j++) {
            r[i * span + j] = shared[i * size + j] - mean[i] * shared[d * size + j];
            q[i * span + j] =
                (gradient[i * size + j] + scales[i] * work[j] - last[i] * mean[j]) * over_root;
        }
    }
    if (NAME(whitening)(r, d, span, whiten, work)) return free(work), 1;
    memset(p, 0, area * sizeof(double));
    NAME(transpose)(whiten, d, span, p);
    NAME(multiply)(q, p, d, d, span, z);

    memcpy(r, z, d * span * sizeof(double));
    memcpy(q, z, d * span * sizeof(double));
    if (NAME(eliminate)(q, d, span, 0, work, &sign) == -INFINITY ||
        NAME(orthogonalise)(r, d, span, squares, work))
        return free(work), 2;
    idx least = 0, most = 0;
    for (idx k = 0; k < d; k++) {
        squares[k] = NAME(dot)(r + k * span, r + k * span, span);
        least = squares[k] < squares[least] ? k : least,
        most = squares[k] > squares[most] ? k : most;
    }
    if (!(squares[least] > 1e-12 * squares[most])) return free(work), 2;
    NAME(transpose)(r, d, span, p);
    NAME(multiply)(z, p, d, d, span, q);
    for (idx k = 0; k < d; k++) {
        double s = sqrt(squares[k]) * (k == least ? sign : 1);
        squares[k] = (s + sqrt(s * s + 4 * beta)) / (2 * s * s * s);
    }
    for (idx i = 0; i < d; i++)
        for (idx k = 0; k < d; k++) q[i * span + k] *= squares[k];
    NAME(multiply)(q, r, d, d, span, z);
    NAME(multiply)(z, whiten, d, d, span, q);

    double quadratic = 0, *step = work + width;
    for (idx i = 0; i < d; i++) {
        double *row = out + i * size, over_root = 1 / sqrt(scales[i]);
        for (idx j = 0; j < d; j++) row[j] = q[i * span + j] * over_root;
        row[d] = last[i] / (scales[i] * mass) - NAME(dot)(row, mean, d);
        for (idx j = 0; j < size; j++) step[j] = row[j] - w[i * size + j];
        NAME(combine)(step, g, size, width, width, work);
        quadratic += NAME(dot)(step, gradient + i * size, size) -
                     scales[i] * NAME(dot)(step, work, size) / 2;
    }
    *gain = quadratic + beta * (NAME(eliminate_linear)(out, d, 0, p, work) -
                                NAME(eliminate_linear)(w, d, 0, p, work));
    free(work);
    return 0;
}
