/* Weighted moments of xi = [x, 1], a block of frames at a time. Included once for each instruction
 * set.
 *
 * With m weights a[t, i] for first moments and n weights w[t, i] for second ones, these are the
 * sums over t of a[t, i] xi[t] and of w[t, i] xi[t] xi[t]'.
 *
 * Products are float32. They are summed over BLOCK frames in registers, over FLUSH frames in
 * memory, and beyond that in float64, so rounding does not grow with the amount of speech. They are
 * taken about a centre near the frames' mean: about zero, features with a large mean (raw cepstra)
 * would lose their variation in the rounding.
 *
 * Up to FEW second moments share one product with the first: xi' [a, w_1 x, w_2 x...], of which
 * only the lower triangles are computed. More of them are the product of the distinct pairs
 * xi_j xi_k with w. The pairs are made PANEL at a time, so that both operands stay in the L1 cache.
 */

enum { NAME(TILE) = ROWS == 8 ? 6 : 3 };

typedef struct {
    idx d, m, n;
    idx few;                       /* n, or 0 if that is over FEW */
    idx pairs;                     /* the number of distinct pairs, or 0 if n is at most FEW */
    idx span, width, weight_width; /* of the rows of xi, right and weights */
    idx pending;                   /* frames since the last flush */
    double *firsts, *seconds;      /* the results: m x (d + 1), and n x (d + 1) x (d + 1) */
    double *totals, *pair_totals;  /* sums and pair_sums, in float64 */
    double *square, masses[FEW];
    float *centre, *xi, *sums;
    float *right, *weights;      /* the caller fills weights, and a at the start of right */
    int32_t *order, *first_rows; /* right's vectors, sorted by the first row that needs each */
    float *columns;              /* xi, transposed: d + 1 rows of BLOCK frames */
    float *panel;                /* PANEL pairs, in the same layout */
    float *pair_sums;            /* a row of weight_width for each pair */
    int32_t *places;             /* where the sums hold each entry of xi xi' */
} NAME(Moments);

static void NAME(place_moments)(NAME(Moments) *s) {
    idx d = s->d, size = d + 1, count = 0;
    for (idx j = 0, pair = 0; j < size; j++)
        for (idx k = 0; k <= j; k++, pair++) {
            idx place = s->few ? j * s->width + k : pair * s->weight_width;
            s->places[j * size + k] = s->places[k * size + j] = (int32_t)place;
        }
    for (idx column = 0, end = s->m + s->few * d; column < end; column += LANES) {
        idx within = column < s->m ? 0 : (column - s->m) % d, at = count++;
        int32_t first = (int32_t)(within + MIN(LANES, end - column) > d ? 0 : within);
        for (; at && s->first_rows[at - 1] > first; at--)
            s->first_rows[at] = s->first_rows[at - 1], s->order[at] = s->order[at - 1];
        s->first_rows[at] = first, s->order[at] = (int32_t)column;
    }
    s->first_rows[count] = INT32_MAX;
}

static NAME(Moments) *NAME(open_moments)(Matrix x, idx m, idx n, double *firsts, double *seconds) {
    idx d = x.cols, size = d + 1, few = n <= FEW ? n : 0;
    NAME(Moments) plan = {d, m, n, few, .firsts = firsts, .seconds = seconds};
    plan.pairs = n > FEW ? size * (size + 1) / 2 : 0;
    plan.span = ROUND_UP(size, LANES);
    plan.width = ROUND_UP(few ? m + (few - 1) * d + ROUND_UP(d, LANES) : m, LANES);
    plan.weight_width = plan.pairs ? ROUND_UP(n, LANES) : n;
    Arena arena = {0};
    for (int pass = 0; pass < 2; pass++) {
        if (pass && !fill_arena(&arena)) return NULL;
        TAKE(NAME(Moments), 1);
        plan.square = TAKE(double, size * size);
        plan.totals = TAKE(double, size * plan.width);
        plan.pair_totals = TAKE(double, plan.pairs * plan.weight_width);
        plan.centre = TAKE(float, size);
        plan.xi = TAKE(float, BLOCK * plan.span);
        plan.right = TAKE(float, BLOCK * plan.width);
        plan.sums = TAKE(float, size * plan.width);
        plan.order = TAKE(int32_t, plan.width);
        plan.first_rows = TAKE(int32_t, plan.width + 1);
        plan.weights = TAKE(float, BLOCK * plan.weight_width);
        plan.panel = TAKE(float, plan.pairs ? PANEL * BLOCK : 0);
        plan.columns = TAKE(float, plan.pairs ? size * BLOCK : 0);
        plan.pair_sums = TAKE(float, plan.pairs * plan.weight_width);
        plan.places = TAKE(int32_t, size * size);
    }
    idx step = x.rows / 32 + 1, count = (x.rows + step - 1) / step;
    for (idx t = 0; t < x.rows; t += step)
        for (idx j = 0; j < d; j++) plan.centre[j] += x.data[t * x.step + j];
    /* The constant 1 in xi is not centred. */
    for (idx j = 0; j < d && count; j++) plan.centre[j] /= (float)count;
    NAME(place_moments)(&plan);
    return memcpy(arena.start, &plan, sizeof plan);
}

static void NAME(flush_moments)(NAME(Moments) *s) {
    for (idx at = 0; at < (s->d + 1) * s->width; at++) s->totals[at] += s->sums[at];
    for (idx at = 0; at < s->pairs * s->weight_width; at++) s->pair_totals[at] += s->pair_sums[at];
    s->pending = 0;
}

/* Add the moments about zero to the results, from those about the centre. */
static void NAME(close_moments)(NAME(Moments) *s) {
    idx d = s->d, size = d + 1;
    const float *c = s->centre;
    if (s->pending) NAME(flush_moments)(s);
    for (idx i = 0; i < s->m; i++) {
        double mass = s->totals[d * s->width + i];
        for (idx j = 0; j < size; j++)
            s->firsts[i * size + j] += s->totals[j * s->width + i] + c[j] * mass;
    }
    for (idx i = 0; i < s->n; i++) {
        const double *totals = s->few ? s->totals + s->m + i * d : s->pair_totals + i;
        double *restrict square = s->square,
                         *last = square + d * size, *restrict g = s->seconds + i * size * size;
        for (idx at = 0; at < size * size - !!s->few; at++) square[at] = totals[s->places[at]];
        if (s->few) last[d] = s->masses[i];
        for (idx j = 0; j < size; j++) {
            double first = last[j] + c[j] * last[d];
            for (idx k = 0; k < size; k++)
                g[j * size + k] += square[j * size + k] + c[j] * last[k] + c[k] * first;
        }
    }
    free(s);
}

/* A register tile of xi' right, from row `top`, for some of right's vectors. The sizes are
 * constants. */
INLINE void NAME(moment_tile)(int rows, int vectors, const NAME(Moments) *s, idx top,
                              const int32_t *columns, idx frames) {
    vf sum[4][6];
    idx at[6], span = s->span, width = s->width;
    const float *xi = s->xi + top, *right = s->right;
    UNROLLED_FOR (int j = 0; j < vectors; j++) at[j] = columns[j];
    UNROLLED_FOR (int i = 0; i < rows; i++)
        UNROLLED_FOR (int j = 0; j < vectors; j++) sum[i][j] = (vf){0};
    for (const float *end = xi + frames * span; xi < end; xi += span, right += width) {
        vf part[6];
        UNROLLED_FOR (int j = 0; j < vectors; j++) part[j] = VF(right + at[j]);
        UNROLLED_FOR (int i = 0; i < rows; i++)
            UNROLLED_FOR (int j = 0; j < vectors; j++) sum[i][j] += xi[i] * part[j];
    }
    float *sums = s->sums + top * width;
    if (s->pending)
        UNROLLED_FOR (int i = 0; i < rows; i++)
            UNROLLED_FOR (int j = 0; j < vectors; j++) sum[i][j] += VF(sums + i * width + at[j]);
    UNROLLED_FOR (int i = 0; i < rows; i++)
        UNROLLED_FOR (int j = 0; j < vectors; j++) VF(sums + i * width + at[j]) = sum[i][j];
}

static void NAME(add_shared_product)(const NAME(Moments) *s, idx frames) {
    for (idx top = 0, needed = 0, rows; top <= s->d; top += rows) {
        rows = s->d + 1 - top >= 4 ? 4 : 1;
        while (s->first_rows[needed] < top + rows) needed++;
        for (idx v = 0, tiles = (needed + NAME(TILE) - 1) / NAME(TILE); tiles; tiles--) {
            idx vectors = (needed - v + tiles - 1) / tiles;
#define CASE(count) \
    if (vectors == count && count <= NAME(TILE)) \
    rows == 4 ? NAME(moment_tile)(4, count, s, top, s->order + v, frames) \
              : NAME(moment_tile)(1, count, s, top, s->order + v, frames)
            CASE(1);
            CASE(2);
            CASE(3);
            CASE(4);
            CASE(5);
            CASE(6);
#undef CASE
            v += vectors;
        }
    }
}

/* pair_sums[(j, k), i] += sum over t of xi[t, j] xi[t, k] w[t, i], for k <= j. */
static void NAME(add_pairs)(const NAME(Moments) *s, idx frames) {
    idx width = s->weight_width, j = 0, k = 0;
    float *columns = s->columns, *panel = s->panel;
    for (idx t = 0; t < frames; t++)
        for (idx i = 0; i <= s->d; i++) columns[i * BLOCK + t] = s->xi[t * s->span + i];
    for (idx first = 0; first < s->pairs; first += PANEL) {
        idx count = MIN(PANEL, s->pairs - first);
        for (idx p = 0; p < count; p++) {
            const float *left = columns + j * BLOCK, *right = columns + k * BLOCK;
            UNROLLED_FOR (idx t = 0; t < BLOCK; t += LANES)
                VF(panel + p * BLOCK + t) = VF(left + t) * VF(right + t);
            if (++k > j) j++, k = 0;
        }
        NAME(gemm)(count, s->n, frames, panel, BLOCK, 1, s->weights, width,
                   s->pair_sums + first * width, width, s->pending != 0);
    }
}

/* Add x's rows `which`, whose weights are in place. */
static void NAME(add_moments)(NAME(Moments) *s, Matrix x, const idx *which, idx frames) {
    idx d = s->d, span = s->span, width = s->width, n = s->n;
    const float *centre = s->centre;
    for (idx t = 0; t < frames; t++) {
        const float *from = x.data + which[t] * x.step;
        float *xi = s->xi + t * span;
        EACH_COLUMN(d, xi[j] = from[j] - centre[j], VF(xi + j) = VF(from + j) - VF(centre + j));
        xi[d] = 1;
    }
    /* Each part's last vector may spill into the next part, which is written later. */
    for (idx i = 0; i < s->few; i++) {
        const float *xi = s->xi, *weights = s->weights + i;
        float *right = s->right + s->m + i * d;
        double mass = 0;
        for (idx t = 0; t < frames; t++, xi += span, right += width) {
            float weight = weights[t * n];
            for (idx j = 0; j < d; j += LANES) VF(right + j) = weight * VF(xi + j);
            mass += weight;
        }
        s->masses[i] += mass;
    }
    NAME(add_shared_product)(s, frames);
    if (s->pairs) NAME(add_pairs)(s, frames);
    if ((s->pending += frames) >= FLUSH) NAME(flush_moments)(s);
}
