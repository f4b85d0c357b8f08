/* Products with the columns of a sparse matrix X, whose cost follows its nonzero entries. */
#ifndef KRCD_SPARSE_H
#define KRCD_SPARSE_H

#include "_loops.h"

/* Column j has values[e] in row rows[e] - first, for e from starts[j] up to stops[j]. */
typedef struct {
    const int64_t *starts, *stops, *rows;
    const double *values;
    ptrdiff_t first, n, k;
} Columns;

#define EACH_ENTRY(x, j) for (int64_t e = (x).starts[j]; e < (x).stops[j]; e++)
#define BATCH 16 /* dense rows that are transposed together: two cache lines to an observation */

/* Write dense @ X, where `dense` is m by n. `workspace` holds BATCH * n values. */
LOOP void sparse_project(Columns x, const double *dense, ptrdiff_t m, double *__restrict workspace,
                         double *out)
{
    for (ptrdiff_t top = 0; top < m; top += BATCH) {
        const ptrdiff_t count = m - top < BATCH ? m - top : BATCH;
        for (ptrdiff_t i = 0; i < x.n; i++)
            for (ptrdiff_t r = 0; r < count; r++)
                workspace[i * BATCH + r] = dense[(top + r) * x.n + i];
        for (ptrdiff_t j = 0; j < x.k; j++) {
            double sums[BATCH] = {0.0};
            EACH_ENTRY(x, j) {
                const double *row = workspace + (x.rows[e] - x.first) * BATCH, value = x.values[e];
                KEEP_AS_LOOP
                for (int r = 0; r < BATCH; r++)
                    sums[r] += value * row[r];
            }
            for (ptrdiff_t r = 0; r < count; r++)
                out[(top + r) * x.k + j] = sums[r];
        }
    }
}

/* Add coefficients @ X' to `out`, which is m by n. `workspace` holds BATCH * n values. */
LOOP void sparse_combine(Columns x, const double *coefficients, ptrdiff_t m,
                         double *__restrict workspace, double *out)
{
    if (m == 1) {
        for (ptrdiff_t j = 0; j < x.k; j++)
            EACH_ENTRY(x, j) out[x.rows[e] - x.first] += x.values[e] * coefficients[j];
        return;
    }
    for (ptrdiff_t top = 0; top < m; top += BATCH) {
        const ptrdiff_t count = m - top < BATCH ? m - top : BATCH;
        memset(workspace, 0, (size_t)x.n * BATCH * sizeof(double));
        for (ptrdiff_t j = 0; j < x.k; j++) {
            double own[BATCH] = {0.0};
            for (ptrdiff_t r = 0; r < count; r++)
                own[r] = coefficients[(top + r) * x.k + j];
            EACH_ENTRY(x, j) {
                double *row = workspace + (x.rows[e] - x.first) * BATCH;
                const double value = x.values[e];
                KEEP_AS_LOOP
                for (int r = 0; r < BATCH; r++)
                    row[r] += value * own[r];
            }
        }
        for (ptrdiff_t i = 0; i < x.n; i++)
            for (ptrdiff_t r = 0; r < count; r++)
                out[(top + r) * x.n + i] += workspace[i * BATCH + r];
    }
}

typedef struct {
    int64_t place;
    double value;
} Entry;

/* Visit each pair of entries that share a row. Column j counts factors[j] times, and is row and
   column places[j] of `matrix`, which is `size` wide. The places rise.

   With `weights`, add X' diag(weights) X to the lower half of `matrix`. Without, add x' matrix x to
   `forms`, for each row x. A column at a time is appended to its rows' lists in `entries`, so that
   one row of `matrix` is in use at a time. `lists` holds 2 n + 1 zeros. */
LOOP void sparse_pairs(Columns x, const double *factors, const int64_t *places,
                       const double *weights, double *matrix, ptrdiff_t size, double *forms,
                       int64_t *lists, Entry *entries)
{
    int64_t *begins = lists, *ends = lists + x.n + 1;

    for (ptrdiff_t j = 0; j < x.k; j++)
        EACH_ENTRY(x, j) begins[x.rows[e] - x.first + 1]++;
    for (ptrdiff_t i = 0; i < x.n; i++) {
        begins[i + 1] += begins[i];
        ends[i] = begins[i];
    }
    for (ptrdiff_t j = 0; j < x.k; j++) {
        double *row = matrix + places[j] * size;
        EACH_ENTRY(x, j) {
            const ptrdiff_t i = x.rows[e] - x.first;
            const double value = x.values[e] * factors[j];
            const Entry *earlier = entries + begins[i];
            Entry *last = entries + ends[i]++;
            *last = (Entry){places[j], value};
            if (weights) {
                const double weighted = weights[i] * value;
                for (; earlier <= last; earlier++)
                    row[earlier->place] += weighted * earlier->value;
            } else {
                double sum = row[places[j]] * value / 2;
                for (; earlier < last; earlier++)
                    sum += row[earlier->place] * earlier->value;
                forms[i] += 2 * value * sum;
            }
        }
    }
}

#endif
