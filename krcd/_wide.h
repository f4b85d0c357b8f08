/* Matrix products for AVX-512, each with 6 by 4 vectors of sums in its 32 registers.
   BLAS repacks its operands, which is most of the work when one of them has few rows, and on some
   processors that have AVX-512 it runs kernels of half the width. */
#ifndef KRCD_WIDE_H
#define KRCD_WIDE_H

#include "_tiles.h"

#define DEPTH 32  /* features whose strip stays in the first-level cache */
#define SPAN 256  /* rows in a tile of a product of rows */
#define PANEL 240 /* features whose tile stays in the second-level cache; whole sixes and fours */
#define WIDE_WORKSPACE(k) ((((k) < PANEL ? (k) : PANEL) + 18) * SPAN + 8) /* doubles */

#if defined(__x86_64__) && defined(__GNUC__) && !defined(__clang__)
#include <immintrin.h>

#define ON_AVX512 __builtin_cpu_supports("avx512f")
#define WIDE static __attribute__((target("avx512f")))
#define WIDE_INLINE WIDE inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")
#define EACH_WIDE_SUM(count) \
    UNROLLED for (int r = 0; r < (count); r++) UNROLLED for (int c = 0; c < 4; c++)
#define VECTOR(address) (*(__m512d *)(address))
#define LOAD _mm512_maskz_loadu_pd
#define SMALLER(a, b) ((a) < (b) ? (a) : (b))

/* The first `left` of a vector's lanes. */
WIDE_INLINE __mmask8 lanes_of(ptrdiff_t left)
{
    return left >= 8 ? 0xff : left > 0 ? (1 << left) - 1 : 0;
}

/* A strip of `count` rows of the product, from `depth` features. It is added unless `first`. */
WIDE_INLINE void multiply_strip(int count, const double *matrix, ptrdiff_t k, const double *strip,
                                ptrdiff_t depth, int first, double *out, ptrdiff_t n,
                                ptrdiff_t left)
{
    __m512d sums[6][4];

    EACH_WIDE_SUM(count) sums[r][c] = LOAD(lanes_of(first ? 0 : left - 8 * c), out + r * n + 8 * c);
    for (ptrdiff_t j = 0; j < depth; j++)
        EACH_WIDE_SUM(count) sums[r][c] += matrix[r * k + j] * VECTOR(strip + 32 * j + 8 * c);
    EACH_WIDE_SUM(count)
        _mm512_mask_storeu_pd(out + r * n + 8 * c, lanes_of(left - 8 * c), sums[r][c]);
}

/* Write matrix @ features, where those are m by k and k by n. */
WIDE void wide_multiply(const double *matrix, const double *features, ptrdiff_t m, ptrdiff_t k,
                        ptrdiff_t n, double *out)
{
    double strip[DEPTH * 32] __attribute__((aligned(64)));

    for (ptrdiff_t top = 0; top < k; top += DEPTH)
        for (ptrdiff_t i = 0, depth = SMALLER(DEPTH, k - top); i < n; i += 32) {
            for (ptrdiff_t j = 0; j < depth; j++)
                UNROLLED for (int c = 0; c < 32; c += 8) {
                    const double *values = features + (top + j) * n + i + c;
                    __builtin_prefetch(values + 64);
                    VECTOR(strip + 32 * j + c) = LOAD(lanes_of(n - i - c), values);
                }
/* A constant count lets the compiler hold the sums in registers. */
#define STRIP_OF(count) \
    for (; r + count <= m; r += count) multiply_strip( \
        count, matrix + r * k + top, k, strip, depth, !top, out + r * n + i, n, n - i)
            ptrdiff_t r = 0;
            STRIP_OF(6);
            STRIP_OF(4);
            STRIP_OF(2);
            STRIP_OF(1);
        }
}

/* Copy `span` values of `count` rows, and zeros up to whole vectors and to `padded` rows. */
WIDE_INLINE void pack(const double *rows, ptrdiff_t n, ptrdiff_t count, ptrdiff_t padded,
                      ptrdiff_t span, double *out)
{
    for (ptrdiff_t j = 0; j < padded; j++)
        for (ptrdiff_t i = 0; i < span; i += 8)
            VECTOR(out + j * SPAN + i) = LOAD(lanes_of(j < count ? span - i : 0), rows + j * n + i);
}

/* The sums of the lanes of four vectors, in the first four lanes. */
WIDE_INLINE __m512d fold_wide(const __m512d *s)
{
    const __m512d a = _mm512_unpacklo_pd(s[0], s[1]) + _mm512_unpackhi_pd(s[0], s[1]);
    const __m512d b = _mm512_unpacklo_pd(s[2], s[3]) + _mm512_unpackhi_pd(s[2], s[3]);
    const __m512d c = _mm512_shuffle_f64x2(a, b, 0x88) + _mm512_shuffle_f64x2(a, b, 0xdd);
    return _mm512_shuffle_f64x2(c, c, 0x88) + _mm512_shuffle_f64x2(c, c, 0xdd);
}

/* Add A B' to `out`, where A is m by n and B is k by n. If B is NULL it is A, and only the lower
   half is added. */
WIDE void wide_add_products(const double *a, const double *b, ptrdiff_t m, ptrdiff_t k, ptrdiff_t n,
                            double *workspace, double *out)
{
    double *panel = cache_aligned(workspace), *spare = panel + (SMALLER(k, PANEL) + 12) * SPAN;

    for (ptrdiff_t left = 0; left < k; left += PANEL)
        for (ptrdiff_t start = 0; start < n; start += SPAN) {
            const ptrdiff_t span = SMALLER(SPAN, n - start), width = SMALLER(PANEL, k - left);
            pack((b ? b : a) + left * n + start, n, width, (width + 11) / 12 * 12, span, panel);
            for (ptrdiff_t top = b ? 0 : left; top < m; top += 6) {
                const ptrdiff_t count = SMALLER(6, m - top);
                const double *six = b || top - left >= PANEL ? spare : panel + (top - left) * SPAN;
                if (six == spare)
                    pack(a + top * n + start, n, count, 6, span, spare);
                for (ptrdiff_t at = 0; at < width && (b || left + at < top + count); at += 4) {
                    __m512d sums[6][4] = {{{0}}};
                    for (ptrdiff_t i = 0; i < span; i += 8)
                        EACH_WIDE_SUM(6) sums[r][c] += VECTOR(six + r * SPAN + i)
                                                       * VECTOR(panel + (at + c) * SPAN + i);
                    UNROLLED for (int r = 0; r < 6; r++) {
                        const ptrdiff_t end = r >= count ? 0 : b ? k : top + r + 1;
                        const __mmask8 own = lanes_of(end - left - at) & 15;
                        double *sum = out + (top + r) * k + left + at;
                        _mm512_mask_storeu_pd(sum, own, LOAD(own, sum) + fold_wide(sums[r]));
                    }
                }
            }
        }
}

#else
#define ON_AVX512 0
#define wide_multiply(...) ((void)0)
#define wide_add_products(...) ((void)0)
#endif

#endif
