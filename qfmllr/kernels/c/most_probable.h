/* Conjugate gradients under a learned prior. Included once for each instruction set.
 *
 * twins/prior.py has the derivation, and the same names. Here every matrix has d + 1 rows of
 * `width` numbers, and zeros wherever it is smaller, so sums and dot products run over `area`
 * numbers at once.
 */

#include "dense.h"

typedef struct {
    idx d, width, area;
    double *left, *left_t, *right, *right_t;        /* the colouring, and its transposes */
    double *w, *inverse, *gradient, *step, *change; /* in the transform's coordinates */
    double *ascent, *last_ascent, *steepest, *direction, *pull, *tension; /* in white coordinates */
    double *first, *second, *work; /* space for intermediate results */
    float *packed, *excess;        /* unpadded, as the directions are */
} NAME(Climb);

static void NAME(lay_out)(NAME(Climb) *c, Arena *arena) {
    double **matrices[] = {&c->left,        &c->left_t,   &c->right,     &c->right_t, &c->w,
                           &c->inverse,     &c->gradient, &c->step,      &c->change,  &c->ascent,
                           &c->last_ascent, &c->steepest, &c->direction, &c->pull,    &c->tension,
                           &c->first,       &c->second};
    for (size_t k = 0; k < sizeof matrices / sizeof *matrices; k++)
        *matrices[k] = take(arena, c->area * sizeof(double));
    c->work = take(arena, 3 * c->width * sizeof(double));
    c->packed = take(arena, c->area * sizeof(float));
    c->excess = take(arena, c->area * sizeof(float));
}

static void NAME(mix_pairs)(const Problem *p, idx width, const double *change, double *out) {
    idx d = p->d;
    for (idx i = 0; i < d; i++) {
        for (idx j = 0; j < d; j++)
            out[i * width + j] = p->own[i * d + j] * change[i * width + j] +
                                 p->other[i * d + j] * change[j * width + i];
        for (idx j = d; j < width; j++) out[i * width + j] = change[i * width + j];
    }
}

/* ascent: the whole function's gradient, in white coordinates. */
static void NAME(find_ascent)(const Problem *p, NAME(Climb) *c) {
    idx d = c->d, width = c->width;
    memcpy(c->first, c->gradient, c->area * sizeof(double));
    for (idx i = 0; i < d; i++)
        for (idx j = 0; j < d; j++) c->first[i * width + j] += p->beta * c->inverse[j * width + i];
    NAME(multiply)(c->left_t, c->first, d, d, width, c->second);
    NAME(multiply)(c->second, c->right_t, d, d + 1, width, c->first);
    NAME(mix_pairs)(p, width, c->first, c->ascent);
    for (idx at = 0; at < c->area; at++) c->ascent[at] -= c->pull[at];
}

static float NAME(dot_floats)(const float *a, const float *b, idx n) {
    vf sums[4] = {{0}};
    float tail = 0;
    idx j = 0;
    for (; j + 4 * LANES <= n; j += 4 * LANES)
        UNROLLED_FOR (int v = 0; v < 4; v++)
            sums[v] += VF(a + j + v * LANES) * VF(b + j + v * LANES);
    for (; j < n; j++) tail += a[j] * b[j];
    return tail + NAME(hsum)(sums[0] + sums[1] + sums[2] + sums[3]);
}

/* steepest = (beta I + P)^-1 ascent. Each direction is used twice while it is in the cache. */
static void NAME(precondition)(const Problem *p, NAME(Climb) *c) {
    idx d = c->d, size = d + 1, entries = d * size;
    double rest = 1 / (p->beta + p->rest);
    float *restrict excess = memset(c->excess, 0, entries * sizeof(float));
    for (idx i = 0; i < d; i++)
        for (idx j = 0; j < size; j++) c->packed[i * size + j] = (float)c->ascent[i * c->width + j];
    for (idx k = 0; k < p->rank; k++) {
        const float *restrict direction = p->directions + k * entries;
        float along = (float)(NAME(dot_floats)(direction, c->packed, entries) *
                              (1 / (p->beta + p->values[k]) - rest));
        for (idx at = 0; at < entries; at++) excess[at] += along * direction[at];
    }
    for (idx i = 0; i < d; i++)
        for (idx j = 0; j < size; j++)
            c->steepest[i * c->width + j] =
                rest * c->ascent[i * c->width + j] + excess[i * size + j];
}

/* inverse = A^-1 at w + length * step. The result is log det A there, or -inf unless det A > 0. */
static double NAME(invert_at)(NAME(Climb) *c, double length) {
    int sign;
    for (idx at = 0; at < c->area; at++) c->inverse[at] = c->w[at] + length * c->step[at];
    for (idx i = 0; i < c->d; i++) c->inverse[i * c->width + c->d] = 0;
    double volume = NAME(eliminate)(c->inverse, c->d, c->width, 1, c->work, &sign);
    return sign > 0 ? volume : -INFINITY;
}

/* A length for the step, or 0. Its gain is added to `total`; `volume` and the inverse are updated.
 */
static double NAME(search_line)(NAME(Climb) *c, double beta, double slope, double bend,
                                double *volume, double *total) {
    enum { MOST_HALVINGS = 20 };
    idx d = c->d, width = c->width;
    double *relative = c->first, trace = 0, trace_of_square = 0;
    NAME(multiply)(c->inverse, c->step, d, d, width, relative);
    for (idx i = 0; i < d; i++) {
        trace += relative[i * width + i];
        for (idx j = 0; j < d; j++)
            trace_of_square += relative[i * width + j] * relative[j * width + i];
    }
    double whole_slope = slope + beta * trace;
    if (!(bend > 0 && whole_slope > 0)) return 0;
    double length = whole_slope / MAX(bend + beta * trace_of_square, bend / 20);
    for (int halving = 0; halving < MOST_HALVINGS; halving++, length /= 2) {
        double new_volume = NAME(invert_at)(c, length);
        double gain = beta * (new_volume - *volume) + length * (slope - bend * length / 2);
        if (gain > whole_slope * length / 4) {
            *volume = new_volume;
            *total += gain;
            return length;
        }
    }
    return 0;
}

/* Moves p->w and p->gradient to the optimum. The result is -1 if out of memory, 1 if find_change
 * failed. */
static int NAME(most_probable)(const Problem *p) {
    idx d = p->d, size = d + 1, width = ROUND_UP(size, DOUBLES), area = size * width;
    NAME(Climb) c = {d, width, area};
    Arena arena = {0};
    NAME(lay_out)(&c, &arena);
    if (!fill_arena(&arena)) return -1;
    NAME(lay_out)(&c, &arena);
    NAME(copy_rows)(c.left, width, p->left, d, d, d);
    NAME(copy_rows)(c.right, width, p->right, size, size, size);
    NAME(transpose)(c.left, d, width, c.left_t);
    NAME(transpose)(c.right, size, width, c.right_t);
    NAME(copy_rows)(c.w, width, p->w, size, d, size);
    NAME(copy_rows)(c.gradient, width, p->gradient, size, d, size);

    double volume = NAME(invert_at)(&c, 0), total = 0, last_slope = INFINITY;
    int status = 0;
    for (idx taken = 0; taken < p->most_steps; taken++) {
        NAME(find_ascent)(p, &c);
        NAME(precondition)(p, &c);
        double slope = NAME(dot)(c.ascent, c.steepest, area);
        if (!(slope / 2 > p->tolerance * total)) break;
        double momentum = (slope - NAME(dot)(c.last_ascent, c.steepest, area)) / last_slope;
        if (momentum < 0 || slope + momentum * NAME(dot)(c.ascent, c.direction, area) <= 0)
            momentum = 0;
        for (idx at = 0; at < area; at++) {
            c.direction[at] = c.steepest[at] + momentum * c.direction[at];
            c.tension[at] = c.ascent[at] - p->beta * c.steepest[at] + momentum * c.tension[at];
            c.last_ascent[at] = c.ascent[at];
        }
        last_slope = slope;

        NAME(mix_pairs)(p, width, c.direction, c.first);
        NAME(multiply)(c.left, c.first, d, d, width, c.second);
        NAME(multiply)(c.second, c.right, d, size, width, c.step);
        NAME(copy_rows)(p->step, size, c.step, width, d, size);
        if ((status = p->find_change(p->context))) break;
        NAME(copy_rows)(c.change, width, p->change, size, d, size);
        double rise = NAME(dot)(c.step, c.gradient, area) - NAME(dot)(c.direction, c.pull, area);
        double bend = NAME(dot)(c.step, c.change, area) + NAME(dot)(c.direction, c.tension, area);
        double length = NAME(search_line)(&c, p->beta, rise, bend, &volume, &total);
        if (length == 0) break;
        for (idx at = 0; at < area; at++) {
            c.w[at] += length * c.step[at];
            c.gradient[at] -= length * c.change[at];
            c.pull[at] += length * c.tension[at];
        }
    }
    NAME(copy_rows)(p->w, size, c.w, width, d, size);
    NAME(copy_rows)(p->gradient, size, c.gradient, width, d, size);
    free(arena.start);
    return status;
}
