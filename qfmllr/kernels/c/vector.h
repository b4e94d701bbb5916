/* Vector types, elementary functions and a small matrix product.
 *
 * isa.h includes this once for each instruction set, with LANES (floats in a vector), ROWS (rows
 * of a register tile) and NAME (the suffix) defined, so there is no include guard.
 */

typedef float NAME(vf) __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int32_t NAME(vi) __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef double NAME(vd) __attribute__((vector_size(4 * LANES), aligned(8), may_alias));

INLINE vf NAME(splat)(float x) { return x - (vf){0}; }
INLINE vf NAME(pick)(vi mask, vf a, vf b) { return (vf)((mask & (vi)a) | (~mask & (vi)b)); }

#if LANES == 16
INLINE vf NAME(vmax)(vf a, vf b) { return _mm512_max_ps(a, b); }
INLINE float NAME(hmax)(vf a) { return _mm512_reduce_max_ps(a); }
INLINE float NAME(hsum)(vf a) { return _mm512_reduce_add_ps(a); }
INLINE double NAME(hsum_doubles)(vd a) { return _mm512_reduce_add_pd(a); }
INLINE __m256 NAME(fold)(vf a) { return _mm512_castps512_ps256(a) + _mm512_extractf32x8_ps(a, 1); }
#elif LANES == 8
INLINE vf NAME(vmax)(vf a, vf b) { return _mm256_max_ps(a, b); }
INLINE float NAME(hmax)(vf a) {
    __m128 h = _mm_max_ps(_mm256_castps256_ps128(a), _mm256_extractf128_ps(a, 1));
    h = _mm_max_ps(h, _mm_movehl_ps(h, h));
    return _mm_max_ss(h, _mm_movehdup_ps(h))[0];
}
INLINE float NAME(hsum)(vf a) {
    __m128 h = _mm256_castps256_ps128(a) + _mm256_extractf128_ps(a, 1);
    h += _mm_movehl_ps(h, h);
    return h[0] + h[1];
}
INLINE double NAME(hsum_doubles)(vd a) { return (a[0] + a[2]) + (a[1] + a[3]); }
INLINE __m256 NAME(fold)(vf a) { return a; }
#else
INLINE vf NAME(vmax)(vf a, vf b) { return NAME(pick)(a > b, a, b); }
INLINE float NAME(hmax)(vf a) { return MAX(MAX(a[0], a[1]), MAX(a[2], a[3])); }
INLINE float NAME(hsum)(vf a) { return (a[0] + a[2]) + (a[1] + a[3]); }
INLINE double NAME(hsum_doubles)(vd a) { return a[0] + a[1]; }
#endif

INLINE int NAME(any)(vi mask) {
#if LANES == 16
    return _mm512_test_epi32_mask((__m512i)mask, (__m512i)mask) != 0;
#elif LANES == 8
    return _mm256_movemask_ps((vf)mask) != 0;
#else
    return (mask[0] | mask[1]) | (mask[2] | mask[3]);
#endif
}

INLINE vf NAME(vmin)(vf a, vf b) {
#if LANES == 16
    return _mm512_min_ps(a, b);
#elif LANES == 8
    return _mm256_min_ps(a, b);
#else
    return NAME(pick)(a < b, a, b);
#endif
}

INLINE f4 NAME(max4)(f4 a, f4 b) {
#if LANES >= 8
    return _mm_max_ps(a, b);
#else
    return NAME(vmax)(a, b);
#endif
}

/* The sums of four vectors. */
INLINE f4 NAME(hsum4)(vf a, vf b, vf c, vf d) {
#if LANES >= 8
    __m256 p = NAME(fold)(a), q = NAME(fold)(b), r = NAME(fold)(c), s = NAME(fold)(d);
    __m256 pq = _mm256_unpacklo_ps(p, q) + _mm256_unpackhi_ps(p, q);
    __m256 rs = _mm256_unpacklo_ps(r, s) + _mm256_unpackhi_ps(r, s);
    __m256 all = _mm256_shuffle_ps(pq, rs, 0x44) + _mm256_shuffle_ps(pq, rs, 0xee);
    return _mm256_castps256_ps128(all) + _mm256_extractf128_ps(all, 1);
#else
    return (f4){NAME(hsum)(a), NAME(hsum)(b), NAME(hsum)(c), NAME(hsum)(d)};
#endif
}

/* exp(x) for x <= 0, to about 2e-7. Below -60 it gives 0, which keeps products from becoming
 * subnormal. */
INLINE vf NAME(vexp)(vf x) {
    vi tiny = x < -60.0f;
    vf shifted = x * 1.44269504f + 12582912.0f; /* 1.5 * 2^23: the low bits hold round(x / ln 2) */
    vf n = shifted - 12582912.0f;
    vf r = x - n * 0.693359375f + n * 2.12194440e-4f;
    vf p =
        ((((r * 1.39336434e-3f + 8.36314738e-3f) * r + 4.16664654e-2f) * r + 1.66665769e-1f) * r +
         0.5f);
    p = (p * r + 1.0f) * r + 1.0f;
    typedef uint32_t vu __attribute__((vector_size(4 * LANES)));
    return (vf)(~tiny & (vi)(p * (vf)(((vu)shifted + 127) << 23)));
}

/* log(x) for normal x > 0, by the series of 2 atanh((m - 1) / (m + 1)) on the mantissa m. */
INLINE vf NAME(vlog)(vf x) {
    vi above = ((vi)x & 0x7fffffff) - 0x3f3504f3; /* the bits of sqrt(1/2) */
    vf m = (vf)((above & 0x007fffff) + 0x3f3504f3);
    vf s = (m - 1.0f) / (m + 1.0f), z = s * s;
    vf series = ((z * (2.0f / 7) + 2.0f / 5) * z + 2.0f / 3) * z + 2.0f;
    return __builtin_convertvector(above >> 23, vf) * 0.693147181f + s * series + (x - x);
}

/* A register tile of gemm: `rows` and `vectors` are compile-time constants. */
INLINE void NAME(tile)(int rows, int vectors, idx depth, const float *a, idx a_row, idx a_step,
                       const float *b, idx b_step, float *c, idx c_row, int add) {
    vf sum[8][3];
    UNROLLED_FOR (int i = 0; i < rows; i++)
        UNROLLED_FOR (int j = 0; j < vectors; j++) sum[i][j] = (vf){0};
    for (idx k = 0; k < depth; k++, a += a_step, b += b_step) {
        vf right[3];
        UNROLLED_FOR (int j = 0; j < vectors; j++) right[j] = VF(b + j * LANES);
        UNROLLED_FOR (int i = 0; i < rows; i++) {
            vf left = NAME(splat)(a[i * a_row]);
            UNROLLED_FOR (int j = 0; j < vectors; j++) sum[i][j] += left * right[j];
        }
    }
    UNROLLED_FOR (int i = 0; i < rows; i++)
        UNROLLED_FOR (int j = 0; j < vectors; j++) {
            float *to = c + i * c_row + j * LANES;
            if (add) sum[i][j] += VF(to);
            VF(to) = sum[i][j];
        }
}

INLINE void NAME(strip)(int vectors, idx m, idx depth, const float *a, idx a_row, idx a_step,
                        const float *b, idx b_step, float *c, idx c_row, int add) {
    idx i = 0;
#define TILES(rows) \
    for (; i + (rows) <= m; i += (rows)) \
    NAME(tile)(rows, vectors, depth, a + i * a_row, a_row, a_step, b, b_step, c + i * c_row, \
               c_row, add)
    if (ROWS == 4 && vectors < 3 && m % 6 == 0) TILES(6); /* these fill the registers better */
    TILES(ROWS);
    if (ROWS > 4) TILES(4);
    TILES(2);
    TILES(1);
#undef TILES
}

#if LANES == 16
/* A strip of two and a half vectors, for the usual 33 to 40 dimensions. Where a 512-bit operation
 * is done in two halves, as on Zen 4, that saves a sixth. */
INLINE void NAME(tile_of_forty)(int rows, idx depth, const float *a, idx a_row, idx a_step,
                                const float *b, idx b_step, float *c, idx c_row, int add) {
    vf sum[ROWS][2];
    __m256 rest[ROWS];
    UNROLLED_FOR (int i = 0; i < rows; i++) sum[i][0] = sum[i][1] = (vf){0}, rest[i] = (__m256){0};
    for (idx k = 0; k < depth; k++, a += a_step, b += b_step) {
        vf first = VF(b), second = VF(b + 16);
        __m256 third = _mm256_loadu_ps(b + 32);
        UNROLLED_FOR (int i = 0; i < rows; i++) {
            vf left = NAME(splat)(a[i * a_row]);
            KEEP_IN_REGISTER(left);
            sum[i][0] += left * first, sum[i][1] += left * second,
                rest[i] += _mm512_castps512_ps256(left) * third;
        }
    }
    UNROLLED_FOR (int i = 0; i < rows; i++) {
        float *to = c + i * c_row;
        if (add) sum[i][0] += VF(to), sum[i][1] += VF(to + 16), rest[i] += _mm256_loadu_ps(to + 32);
        VF(to) = sum[i][0], VF(to + 16) = sum[i][1], _mm256_storeu_ps(to + 32, rest[i]);
    }
}
#endif

/* c[i, j] (+)= sum over k of a[i * a_row + k * a_step] * b[k, j], for i < m and j < n; b and c
 * have room for whole vectors. Nothing is packed: the callers' blocks already sit in the cache. */
static void NAME(gemm)(idx m, idx n, idx depth, const float *a, idx a_row, idx a_step,
                       const float *b, idx b_step, float *c, idx c_row, int add) {
#if LANES == 16
    for (; n > 32 && n <= 40 && m >= ROWS; m -= ROWS, a += ROWS * a_row, c += ROWS * c_row)
        if (a_row == 1) NAME(tile_of_forty)(ROWS, depth, a, 1, a_step, b, b_step, c, c_row, add);
        else NAME(tile_of_forty)(ROWS, depth, a, a_row, a_step, b, b_step, c, c_row, add);
#endif
    for (idx j = 0; j < n;) {
        idx left = (n - j + LANES - 1) / LANES, vectors = left == 4 ? 2 : MIN(left, 3);
#define STRIP(v) \
    if (vectors == v && a_row == 1) \
        NAME(strip)(v, m, depth, a, 1, a_step, b + j, b_step, c + j, c_row, add); \
    else if (vectors == v) \
    NAME(strip)(v, m, depth, a, a_row, a_step, b + j, b_step, c + j, c_row, add)
        STRIP(3);
        STRIP(2);
        STRIP(1);
#undef STRIP
        j += vectors * LANES;
    }
}

/* Copy n floats. For short rows this is faster than calling memcpy. */
INLINE void NAME(copy)(float *to, const float *from, idx n) {
    if (n < LANES) {
        for (idx j = 0; j < n; j++) to[j] = from[j];
        return;
    }
    for (idx j = 0; j + LANES < n; j += LANES) {
        VF(to + j) = VF(from + j);
        KEEP_LOOP;
    }
    VF(to + n - LANES) = VF(from + n - LANES);
}

/* Whether every |x| is below `limit`; a NaN is not. */
static int NAME(bounded)(const float *x, idx n, float limit) {
    vi good = ~(vi){0};
    idx j = 0;
    int all = 1;
    for (; j + LANES <= n; j += LANES) good &= (vf)((vi)VF(x + j) & 0x7fffffff) < limit;
    for (int lane = 0; lane < LANES; lane++) all &= good[lane] != 0;
    for (; j < n; j++) all &= fabsf(x[j]) < limit;
    return all;
}
