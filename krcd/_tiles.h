/* Matrix products on tiles of rows. Each keeps 3 by 4 vectors of sums, which with their operands
   fill the sixteen registers of AVX2. */
#ifndef KRCD_TILES_H
#define KRCD_TILES_H

#include "_loops.h"

#if defined(__GNUC__)
#define WIDTH 4
#define INLINE static inline __attribute__((always_inline))
typedef double vec __attribute__((vector_size(32), aligned(8), may_alias));

/* The sums of the lanes of four vectors. */
INLINE void fold(const vec *s, double *out)
{
    const vec a = (vec){s[0][0], s[1][0], s[0][2], s[1][2]}
                  + (vec){s[0][1], s[1][1], s[0][3], s[1][3]};
    const vec b = (vec){s[2][0], s[3][0], s[2][2], s[3][2]}
                  + (vec){s[2][1], s[3][1], s[2][3], s[3][3]};
    *(vec *)out = (vec){a[0], a[1], b[0], b[1]} + (vec){a[2], a[3], b[2], b[3]};
}
#else
#define WIDTH 1
#define INLINE static inline
typedef double vec;

INLINE void fold(const vec *s, double *out) { memcpy(out, s, 4 * sizeof(double)); }
#endif

#define AT(address) (*(vec *)(address))
#define EACH_SUM for (int c = 0; c < 4; c++) for (int m = 0; m < 3; m++)
#define STRIP (3 * WIDTH)
#define TILE 136 /* rows: a group fits well in a 32 KB cache, and a power of two is slower */
#define GROUP 12 /* whole threes, and whole features under one, two or three weights */
#define WORKSPACE(k) (((k) + GROUP + 8) * TILE) /* doubles, for either product on k features */

INLINE double *cache_aligned(double *address)
{
    return (double *)(((uintptr_t)address + 63) & ~(uintptr_t)63);
}

/* Copy `size` values, of which `left` may be all that remain: zeros stand for the rest. */
INLINE void copy_padded(const double *values, ptrdiff_t left, double *out, ptrdiff_t size)
{
    if (left >= size)
        for (ptrdiff_t i = 0; i < size; i += WIDTH)
            AT(out + i) = AT(values + i);
    else
        for (ptrdiff_t i = 0; i < size; i++)
            out[i] = i < left ? values[i] : 0.0;
}

/* Replace the k by n `features` by lower @ features. The upper half of `lower` is not read. */
LOOP void loop_transform(const double *lower, double *features, ptrdiff_t k, ptrdiff_t n,
                         double *workspace)
{
    double *strip = cache_aligned(workspace);
    const vec zero = {0.0};

    for (ptrdiff_t start = 0; start < n; start += STRIP) {
        for (ptrdiff_t j = 0; j < k; j++)
            copy_padded(features + j * n + start, n - start, strip + j * STRIP, STRIP);
        /* Four features at a time from the last, which no earlier one needs. */
        ptrdiff_t i = k - 4;
        for (; i >= 0; i -= 4) {
            const double *rows = lower + i * k;
            vec sums[4][3];
            EACH_SUM sums[c][m] = zero;
            for (ptrdiff_t j = 0; j <= i; j++)
                EACH_SUM sums[c][m] += rows[c * k + j] * AT(strip + j * STRIP + m * WIDTH);
            for (int j = 1; j < 4; j++)
                EACH_SUM if (j <= c)
                    sums[c][m] += rows[c * k + i + j] * AT(strip + (i + j) * STRIP + m * WIDTH);
            EACH_SUM AT(strip + (i + c) * STRIP + m * WIDTH) = sums[c][m];
        }
        for (i += 3; i >= 0; i--)
            for (int m = 0; m < STRIP; m += WIDTH) {
                vec sum = zero;
                for (ptrdiff_t j = 0; j <= i; j++)
                    sum += lower[i * k + j] * AT(strip + j * STRIP + m);
                AT(strip + i * STRIP + m) = sum;
            }
        for (ptrdiff_t j = 0; j < k; j++)
            if (n - start >= STRIP)
                copy_padded(strip + j * STRIP, STRIP, features + j * n + start, STRIP);
            else
                memcpy(features + j * n + start, strip + j * STRIP, (n - start) * sizeof(double));
    }
}

/* Add the dot products of three rows of a tile with four, as far as each of `out` has `room`. */
INLINE void add_dots(const double *three, const double *four, double *const *out,
                     const ptrdiff_t *room, ptrdiff_t column)
{
    const vec zero = {0.0};
    vec sums[3][4];
    double dots[3][4];

    EACH_SUM sums[m][c] = zero;
    for (int i = 0; i < TILE; i += WIDTH)
        EACH_SUM sums[m][c] += AT(three + m * TILE + i) * AT(four + c * TILE + i);
    for (int m = 0; m < 3; m++)
        fold(sums[m], dots[m]);
    for (int m = 0; m < 3; m++)
        if (column + 4 <= room[m])
            for (int c = 0; c < 4; c += WIDTH)
                AT(out[m] + column + c) += AT(dots[m] + c);
        else
            for (int c = 0; c < 3; c++)
                if (column + c < room[m])
                    out[m][column + c] += dots[m][c];
}

/* Add F F' to the lower half of out[0], and F diag(weights[m - 1]) F' to that of out[m], for m
   below `count`, which is at most 3. F is k by n. */
LOOP void loop_add_grams(const double *features, const double *const *weights, ptrdiff_t count,
                         ptrdiff_t k, ptrdiff_t n, double *workspace, double *out)
{
    double *group = cache_aligned(workspace), *by = group + GROUP * TILE, *tile = by + 3 * TILE;
    double *rows[GROUP];
    ptrdiff_t room[GROUP];

    memset(group, 0, (GROUP + 3 + k + 3) * TILE * sizeof(double));
    for (int i = 0; i < TILE; i++)
        by[i] = 1.0;
    for (ptrdiff_t start = 0; start < n; start += TILE) {
        for (ptrdiff_t m = 1; m < count; m++)
            copy_padded(weights[m - 1] + start, n - start, by + m * TILE, TILE);
        for (ptrdiff_t j = 0; j < k; j++)
            copy_padded(features + j * n + start, n - start, tile + j * TILE, TILE);
        /* A group holds some features under each weight, and meets every feature up to its last. */
        for (ptrdiff_t j = 0; j < k;) {
            int size = 0;
            for (; j < k && size < GROUP; j++)
                for (ptrdiff_t m = 0; m < count; m++, size++) {
                    double *weighted = group + size * TILE;
                    for (int i = 0; i < TILE; i += WIDTH)
                        AT(weighted + i) = AT(tile + j * TILE + i) * AT(by + m * TILE + i);
                    rows[size] = out + (m * k + j) * k;
                    room[size] = j + 1;
                }
            for (int g = size; g < GROUP; g++)
                room[g] = 0;
            for (ptrdiff_t at = 0; at < j; at += 4)
                for (int g = 0; g < size; g += 3)
                    if (g + 3 > size || at < room[g + 2])
                        add_dots(group + g * TILE, tile + at * TILE, rows + g, room + g, at);
        }
    }
}

#endif
