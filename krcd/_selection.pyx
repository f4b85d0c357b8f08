# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""The inner loops of choosing a basis. In NumPy their many small calls cost more than the work.

On a Gram matrix, Cholesky factors give the residual sums of squares of nested least-squares fits.
On rows, cumulative sums give the score statistic U^2 / var(U) of a step at every cut.

Matrices are C-contiguous, and BLAS sees each as its own transpose.
"""

from libc.math cimport fabs, rint, sqrt
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcpy, memset

# As in _core.pyx, SciPy's declaration replaces this one where it has one.
ctypedef int blas_int
from scipy.linalg.cython_blas cimport *
from scipy.linalg.cython_lapack cimport dpotrf, dpstrf, dtrtri

import numpy as np

cdef enum:
    MOST_BINS = 256


cdef int expect(bint condition) except -1:
    if not condition:
        raise ValueError("array shapes or indices do not agree")
    return 0


ctypedef fused index:
    int64_t
    uint8_t


cdef int expect_below(const index[::1] indices, Py_ssize_t size) except -1:
    cdef Py_ssize_t i
    for i in range(indices.shape[0]):
        expect(0 <= indices[i] < size)
    return 0


def distinct(const double[::1] values, const int64_t[::1] order, const double[::1] counts,
             double same):
    """The values that differ by over `same`, rising; their shares of the counts; and their levels.

    A level is the share of the counts' roots that lies below a value, with half of its own.
    """
    cdef Py_ssize_t n = values.shape[0], size = 0, i
    cdef double total = 0, mass = 0, root
    expect(order.shape[0] == counts.shape[0] == n)
    expect_below(order, n)
    found = np.zeros((3, n))
    cdef double[:, ::1] out = found
    for i in range(n):
        if i == 0 or values[order[i]] - values[order[i - 1]] > same:
            out[0, size] = values[order[i]]
            size += 1
        out[1, size - 1] += counts[order[i]]
    for i in range(size):
        root = sqrt(out[1, i])
        total += out[1, i]
        mass += root
        out[2, i] = mass - root / 2
    for i in range(size):
        out[1, i] /= total
        out[2, i] /= mass
    return found[0, :size], found[1, :size], found[2, :size]


# Gram matrices


def mirrored(const double[:, :] lower):
    """The symmetric matrix with this lower half."""
    cdef Py_ssize_t i, j
    expect(lower.shape[0] == lower.shape[1])
    found = np.empty((lower.shape[0], lower.shape[0]))
    cdef double[:, ::1] out = found
    for i in range(lower.shape[0]):
        for j in range(i + 1):
            out[i, j] = out[j, i] = lower[i, j]
    return found


def submatrix(const double[:, ::1] matrix, const int64_t[::1] rows, const int64_t[::1] columns,
              const double[::1] factors=None):
    """matrix[np.ix_(rows, columns)], with each row and each column times its own of `factors`."""
    cdef Py_ssize_t i, j
    cdef bint scaled = factors is not None
    expect(not scaled or factors.shape[0] == matrix.shape[0] == matrix.shape[1])
    expect_below(rows, matrix.shape[0])
    expect_below(columns, matrix.shape[1])
    found = np.empty((rows.shape[0], columns.shape[0]))
    cdef double[:, ::1] out = found
    for i in range(rows.shape[0]):
        for j in range(columns.shape[0]):
            out[i, j] = matrix[rows[i], columns[j]]
            if scaled:
                out[i, j] *= factors[rows[i]] * factors[columns[j]]
    return found


def invert_root(double[:, ::1] gram, double tolerance):
    """Replace `gram` by the lower triangular L with L gram L' = I.

    False, and `gram` is overwritten, unless every row of L has a squared norm below 1 / tolerance.
    """
    cdef blas_int k = gram.shape[0], failed = 0, step = 1, i, j
    expect(gram.shape[1] == k)
    if k == 0:
        return True
    # LAPACK factors a lower half faster, and inverts an upper one faster.
    dpotrf("L", &k, &gram[0, 0], &k, &failed)
    if failed:
        return False
    for i in range(k):
        for j in range(i):
            gram[i, j], gram[j, i] = gram[j, i], 0
    dtrtri("U", "N", &k, &gram[0, 0], &k, &failed)
    for i in range(k):
        if not tolerance * ddot(&k, &gram[i, 0], &step, &gram[i, 0], &step) < 1:
            return False
    return True


def adding(const double[:, ::1] gram, const int64_t[::1] kept, const double[:, ::1] lower,
           const int64_t[::1] others, double least):
    """Pivoted Cholesky: pick from `others` by residual sum of squares, while that is over `least`.

    The functions `kept` come before them all, and `lower` makes those orthonormal.
    """
    cdef blas_int k = kept.shape[0], m = others.shape[0], rank = 0, failed, i, j
    cdef double one = 1, minus_one = -1, most = 0
    expect(lower.shape[0] == lower.shape[1] == k)
    cdef double[:, ::1] shared = submatrix(gram, kept, others)
    cdef double[:, ::1] left = submatrix(gram, others, others)
    cdef double[::1] work = np.empty(2 * m)
    cdef blas_int[::1] pivots = np.empty(m, dtype=f"i{sizeof(blas_int)}")
    if k and m:
        dtrmm("R", "U", "N", "N", &m, &k, &one, <double *>&lower[0, 0], &k, &shared[0, 0], &m)
        dsyrk("L", "N", &m, &k, &minus_one, &shared[0, 0], &m, &one, &left[0, 0], &m)
    for i in range(m):
        most = max(most, left[i, i])
        # Two splines can share a function. The earlier is to have it, whatever the round-off.
        for j in range(i, m):
            left[i, j] *= (1 - 1e-8 * others[i]) * (1 - 1e-8 * others[j])
    if most > least:
        dpstrf("L", &m, &left[0, 0], &m, &pivots[0], &rank, &least, &work[0], &failed)
    return [others[pivots[i] - 1] for i in range(rank)]


cdef struct Fits:
    double xx, xy, yy  # the products of two targets' residuals
    int64_t rank, rank_given_x


cdef void eliminate(Fits *fits, double pivot, double x, double y, double ridge,
                    double least) noexcept:
    """Add a function, from its entries in a Cholesky factor."""
    fits.rank += pivot * pivot > least
    # Had x come first, the function would have kept the share of its square that x now does.
    fits.rank_given_x += pivot * pivot * (1 - x * x / (fits.xx + ridge)) > least
    fits.xx -= x * x
    fits.xy -= x * y
    fits.yy -= y * y


def nested_fits(double[:, ::1] gram, const double[:, ::1] fitted, list stems, list branches,
                double ridge, double least, bint paired=False):
    """Fit the last function of `gram` on ever more of the others: what is left of it, and the rank.

    Entry [a, b] is for the first stems[a] functions, and up to branches[a] of those after the
    longest stem. The stems rise, so each is eliminated once. `fitted` are coefficients on functions
    that every fit has. A function adds to the rank if its pivot is over `least`. `gram` is lost.

    If `paired`, that table is of the last function but one, x. Below it is the last function's,
    with x after the shortest stem.
    """
    cdef blas_int k = gram.shape[0], first = fitted.shape[1], start = max(stems)
    cdef blas_int x = k - 1 - paired, y = k - 1, count = len(stems), stride = k - start + 1
    cdef blas_int done = 0, size, below, failed, a, i
    cdef double one = 1, minus_one = -1
    expect(gram.shape[1] == fitted.shape[0] == k and count == len(branches))
    expect(0 <= min(branches) <= max(branches) <= x - start and [0, *stems] == sorted([0, *stems]))
    shape = count * (1 + paired), x - start + 1
    left_array, ranks_array = np.zeros(shape), np.zeros(shape, dtype=np.int64)
    cdef double[:, ::1] left = left_array, own = np.empty((stride, stride))
    cdef int64_t[:, ::1] ranks = ranks_array
    if first:
        dsyrk("L", "T", &k, &first, &minus_one, <double *>&fitted[0, 0], &first, &one,
              &gram[0, 0], &k)
    for i in range(x):
        gram[i, i] += ridge
    cdef Fits stem = Fits(gram[x, x], gram[x, y], gram[y, y], first, first), fits
    for a in range(count):
        size, below = stems[a] - done, k - stems[a]
        if size:
            dpotrf("L", &size, &gram[done, done], &k, &failed)
            dtrsm("R", "L", "T", "N", &below, &size, &one, &gram[done, done], &k,
                  &gram[done, done + size], &k)
            dsyrk("L", "N", &below, &size, &minus_one, &gram[done, done + size], &k, &one,
                  &gram[done + size, done + size], &k)
        for i in range(done, done + size):
            eliminate(&stem, gram[i, i], gram[i, x], gram[i, y], ridge, least)
        if a == 0:
            stem.rank_given_x = stem.rank + (stem.xx + ridge > least)
        done += size

        size, below, fits = branches[a], branches[a] + 2, stem
        for i in range(size):
            memcpy(&own[i, i], &gram[start + i, start + i], (size - i) * sizeof(double))
            own[i, size], own[i, size + 1] = gram[start + i, x], gram[start + i, y]
        # The targets' own pivots are not used, and must not fail.
        own[size, size], own[size, size + 1], own[size + 1, size + 1] = 4, 0, 4
        dpotrf("L", &below, &own[0, 0], &stride, &failed)
        for i in range(size + 1):
            left[a, i], ranks[a, i] = fits.xx, fits.rank
            if paired:
                left[count + a, i] = fits.yy - fits.xy * fits.xy / (fits.xx + ridge)
                ranks[count + a, i] = fits.rank_given_x
            if i < size:
                eliminate(&fits, own[i, i], own[i, size], own[i, size + 1], ridge, least)
    return left_array, ranks_array


# Score tests of steps. `summands` has each row's scores for two residuals, and then their variance.
# Gains are rounded, so that round-off never decides between equals: the first of them is the best.

cdef struct Sums:
    double first, second, variance


cdef inline void add_row(Sums *sums, const double[:, ::1] summands, Py_ssize_t i) noexcept:
    sums.first += summands[0, i]
    sums.second += summands[1, i]
    sums.variance += summands[2, i]


cdef inline void add(Sums *sums, Sums more) noexcept:
    sums.first += more.first
    sums.second += more.second
    sums.variance += more.variance


cdef inline bint improves(double *best, double gain) noexcept:
    if gain <= best[0] or rint(gain * 1e6) / 1e6 <= best[0]:
        return False
    best[0] = rint(gain * 1e6) / 1e6
    return True


cdef inline double step_gain(Sums below, Sums total, double most_share) noexcept:
    """A step's variance is taken for at most `most_share` of the whole."""
    cdef double whole = total.variance + 1e-9, share = below.variance / whole
    cdef double first = below.first - share * total.first
    cdef double second = below.second - share * total.second
    cdef double variance = min(share * (1 - share), most_share) * whole
    return 2 * (first * first + second * second) / (variance + 1e-6)


cdef (double, Py_ssize_t) best_between(Sums *bins, Py_ssize_t edges, double most_share) noexcept:
    cdef Py_ssize_t place = 0, j
    cdef double best = -1
    for j in range(edges):
        add(&bins[j + 1], bins[j])
    for j in range(edges):
        if improves(&best, step_gain(bins[j], bins[edges], most_share)):
            place = j
    return best, place


def best_cut(const double[:, ::1] summands, const double[::1] values, const int64_t[::1] order,
             double same, double most_share):
    """The most that a step in `values` gains, and the last place in their `order` that is below it.

    Values within `same` of each other are not parted.
    """
    cdef Py_ssize_t n = values.shape[0], place = 0, i
    cdef Sums total = Sums(0, 0, 0), below = Sums(0, 0, 0)
    cdef double best = -1
    expect(summands.shape[0] == 3 and summands.shape[1] == order.shape[0] == n)
    expect_below(order, n)
    for i in range(n):
        add_row(&total, summands, i)
    for i in range(n - 1):
        add_row(&below, summands, order[i])
        if values[order[i + 1]] - values[order[i]] > same:
            if improves(&best, step_gain(below, total, most_share)):
                place = i
    return best, place


def best_edge(const double[:, ::1] summands, const uint8_t[::1] bins, Py_ssize_t edges):
    """The most that a step between two of the rows' `bins` gains, and the bin below it."""
    cdef Sums sums[MOST_BINS]
    cdef Py_ssize_t i
    expect(summands.shape[0] == 3 and summands.shape[1] == bins.shape[0] and edges < MOST_BINS)
    expect_below(bins, edges + 1)
    memset(sums, 0, sizeof(sums))
    for i in range(bins.shape[0]):
        add_row(&sums[bins[i]], summands, i)
    return best_between(sums, edges, 1)


def slanted_gain(const double[:, ::1] summands, const double[::1] x, const double[::1] y,
                 double of_x, double of_y, const double[::1] grid, double most_share):
    """The most that a step in of_x * x + of_y * y gains at a cut on the evenly spaced `grid`."""
    cdef Sums sums[MOST_BINS]
    cdef Py_ssize_t edges = grid.shape[0], i
    expect(summands.shape[0] == 3 and summands.shape[1] == x.shape[0] == y.shape[0])
    expect(1 < edges < MOST_BINS)
    cdef double low = grid[0], per_unit = 1 / (grid[1] - grid[0]), top = edges, place
    memset(sums, 0, sizeof(sums))
    for i in range(x.shape[0]):
        place = (of_x * x[i] + of_y * y[i] - low) * per_unit + 1
        add_row(&sums[<Py_ssize_t>min(place, top) if place > 0 else 0], summands, i)
    return best_between(sums, edges, most_share)[0]


def best_corner(const double[:, ::1] summands, const uint8_t[::1] rows, Py_ssize_t row_edges,
                const uint8_t[::1] columns, Py_ssize_t column_edges):
    """The most that a product of two centred steps gains, and the bin below each."""
    cdef Sums sums[MOST_BINS]
    cdef Sums both, row, column, total
    cdef Py_ssize_t width = column_edges + 1, size = (row_edges + 1) * width, place = 0, i, j
    cdef double best = -1, a, b, first, second, variance
    expect(summands.shape[0] == 3 and summands.shape[1] == rows.shape[0] == columns.shape[0])
    expect(row_edges > 0 and column_edges > 0 and size <= MOST_BINS)
    expect_below(rows, row_edges + 1)
    expect_below(columns, width)
    memset(sums, 0, sizeof(sums))
    for i in range(rows.shape[0]):
        add_row(&sums[rows[i] * width + columns[i]], summands, i)
    for i in range(width, size):
        add(&sums[i], sums[i - width])
    for i in range(row_edges + 1):
        for j in range(i * width, i * width + column_edges):
            add(&sums[j + 1], sums[j])
    total = sums[size - 1]
    for i in range(row_edges):
        for j in range(column_edges):
            both, row = sums[i * width + j], sums[i * width + column_edges]
            column = sums[row_edges * width + j]
            a, b = row.variance / total.variance, column.variance / total.variance
            first = both.first - b * row.first - a * column.first + a * b * total.first
            second = both.second - b * row.second - a * column.second + a * b * total.second
            # A centred step's square is a line in it, so the variance comes from the same sums.
            variance = (1 - 2 * a) * ((1 - 2 * b) * both.variance + b * b * row.variance)
            variance += a * a * ((1 - 2 * b) * column.variance + b * b * total.variance)
            if improves(&best, 2 * (first * first + second * second) / (fabs(variance) + 1e-6)):
                place = i * width + j
    return best, place // width, place % width
