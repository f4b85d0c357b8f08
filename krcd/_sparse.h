/* Products with the columns of a sparse matrix X, whose cost follows its nonzero entries. */
#ifndef KRCD_SPARSE_H
#define KRCD_SPARSE_H

#include "_tiles.h"

/* Column j has values[e] in row rows[e] - first, for e from starts[j] up to stops[j]. Memory is
   what limits these loops, so the values of a `binary` column, which are all 1, are not read. */
typedef struct {
    const int64_t *starts, *stops;
    const uint8_t *binary;
    const int32_t *rows;
    const double *values;
    ptrdiff_t first, n, k;
} Columns;

#if defined(__GNUC__)
#define PREFETCH __builtin_prefetch
#else
#define PREFETCH(address) ((void)0)
#endif

#define EACH_ENTRY(x, j) for (int64_t e = (x).starts[j], stop = (x).stops[j]; e < stop; e++)
#define VALUE(x, j) ((x).binary[j] ? 1.0 : (x).values[e])
#define ROW(x) ((x).rows[e] - (x).first)
#define BATCH 16 /* dense rows that are transposed together: two cache lines to an observation */

/* Add X' dense' to `out`. `dense` has m rows, `stride` apart. `workspace` has BATCH * n + 8. */
LOOP void sparse_project(Columns x, const double *dense, ptrdiff_t m, ptrdiff_t stride,
                         double *workspace, double *__restrict out)
{
    if (m == 1) {
        for (ptrdiff_t j = 0; j < x.k; j++) {
            double sum = 0.0;
            EACH_ENTRY(x, j) sum += VALUE(x, j) * dense[ROW(x)];
            out[j] += sum;
        }
        return;
    }
    workspace = cache_aligned(workspace);
    for (ptrdiff_t top = 0; top < m; top += BATCH) {
        const ptrdiff_t count = m - top < BATCH ? m - top : BATCH;
        for (ptrdiff_t i = 0; i < x.n; i++)
            for (ptrdiff_t r = 0; r < count; r++)
                workspace[i * BATCH + r] = dense[(top + r) * stride + i];
        for (ptrdiff_t j = 0; j < x.k; j++) {
            double own[BATCH];
            vec sums[BATCH / WIDTH] = {0};
            EACH_ENTRY(x, j) {
                const double *row = workspace + ROW(x) * BATCH, value = VALUE(x, j);
                for (int r = 0; r < BATCH / WIDTH; r++)
                    sums[r] += value * AT(row + r * WIDTH);
            }
            memcpy(own, sums, sizeof own);
            for (ptrdiff_t r = 0; r < count; r++)
                out[j * m + top + r] += own[r];
        }
    }
}

/* Add coefficients @ X' to the m rows of `out`, `stride` apart. `workspace` is as above. */
LOOP void sparse_combine(Columns x, const double *coefficients, ptrdiff_t m, ptrdiff_t stride,
                         double *workspace, double *__restrict out)
{
    if (m == 1) {
        for (ptrdiff_t j = 0; j < x.k; j++)
            EACH_ENTRY(x, j) out[ROW(x)] += VALUE(x, j) * coefficients[j];
        return;
    }
    workspace = cache_aligned(workspace);
    for (ptrdiff_t top = 0; top < m; top += BATCH) {
        const ptrdiff_t count = m - top < BATCH ? m - top : BATCH;
        memset(workspace, 0, (size_t)x.n * BATCH * sizeof(double));
        for (ptrdiff_t j = 0; j < x.k; j++) {
            double own[BATCH] = {0.0};
            for (ptrdiff_t r = 0; r < count; r++)
                own[r] = coefficients[(top + r) * x.k + j];
            EACH_ENTRY(x, j) {
                double *row = workspace + ROW(x) * BATCH;
                const double value = VALUE(x, j);
                for (int r = 0; r < BATCH; r += WIDTH)
                    AT(row + r) += value * AT(own + r);
            }
        }
        for (ptrdiff_t i = 0; i < x.n; i++)
            for (ptrdiff_t r = 0; r < count; r++)
                out[(top + r) * stride + i] += workspace[i * BATCH + r];
    }
}

/* Visit each pair of entries that share a row. Column j counts factors[j] times, and is row and
   column places[j] of `matrix`, which is `size` wide. The places rise.

   With `weights`, add X' diag(weights) X to the lower half of `matrix`. Without, add x' matrix x to
   `forms`, for each row x. A column at a time is appended to its rows' lists, so that one row of
   `matrix` is in use at a time. `bounds` holds 2 n + 1 numbers, and each list one an entry. */
LOOP void sparse_pairs(Columns x, const double *factors, const int64_t *places,
                       const double *weights, double *__restrict matrix, ptrdiff_t size,
                       double *forms, int64_t *bounds, int32_t *listed, double *listed_values)
{
    int64_t *begins = bounds, *ends = bounds + x.n + 1;

    memset(begins, 0, (size_t)(x.n + 1) * sizeof(int64_t));
    for (ptrdiff_t j = 0; j < x.k; j++)
        EACH_ENTRY(x, j) begins[ROW(x) + 1]++;
    for (ptrdiff_t i = 0; i < x.n; i++) {
        begins[i + 1] += begins[i];
        ends[i] = begins[i];
    }
    for (ptrdiff_t j = 0; j < x.k; j++) {
        double *row = matrix + places[j] * size;
        for (ptrdiff_t at = 0; j + 1 < x.k && at < places[j + 1]; at += 8)
            PREFETCH(matrix + places[j + 1] * size + at);
        EACH_ENTRY(x, j) {
            const int64_t i = ROW(x), last = ends[i]++;
            const double value = VALUE(x, j) * factors[j];
            listed[last] = (int32_t)places[j];
            listed_values[last] = value;
            if (weights) {
                const double weighted = weights[i] * value;
                for (int64_t at = begins[i]; at <= last; at++)
                    row[listed[at]] += weighted * listed_values[at];
            } else {
                double sum = row[places[j]] * value / 2;
                for (int64_t at = begins[i]; at < last; at++)
                    sum += row[listed[at]] * listed_values[at];
                forms[i] += 2 * value * sum;
            }
        }
    }
}

#endif
