# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Kernel evaluation and weighted products on one block of rows, with the GIL released.

The main products are the Gram matrix F W F', and the paper's three: F F', F Psi F' and
F (Psi - c)^2 F'. The rest evaluate basis functions, or orthonormalise them.

Matrices are C-contiguous and laid out like the paper's K: a row per feature, a column per
observation. The caller owns every buffer. BLAS sees each matrix as its own transpose.
"""

from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memset

# From 1.18 SciPy declares blas_int, which has 64 bits in an ILP64 build. The star lets its
# declaration replace this one where there is one, and asks nothing of an earlier SciPy.
ctypedef int blas_int
from scipy.linalg.cython_blas cimport *

import numpy as np

cdef extern from "_loops.h" nogil:
    void loop_rescale(const char *values, Py_ssize_t stride, double shift, double factor,
                      double *out, Py_ssize_t n)
    void loop_product(const double *a, const double *b, double *out, Py_ssize_t n)
    void loop_monomial(const double *z, const int64_t *factors, Py_ssize_t degree, double *out,
                       Py_ssize_t n)
    void loop_add_product(const double *a, const double *b, double *out, Py_ssize_t n)
    double loop_sum_of_cubes(const double *a, Py_ssize_t n)
    double loop_shifted_sum(const double *a, double shift, Py_ssize_t n)
    void loop_affine(double shift, double factor, double *values, Py_ssize_t n)
    void loop_add_multiple(double factor, const double *a, double *out, Py_ssize_t n)
    void loop_hinge(const double *x, double sign, double a, double b, double c, double *out,
                    Py_ssize_t n)
    void loop_distance(const double *z, const double *centre, Py_ssize_t d, int squared,
                       double *out, Py_ssize_t n)
    void loop_decay(double rate, double *values, Py_ssize_t n)

cdef extern from "_tiles.h" nogil:
    void loop_transform(const double *lower, double *features, Py_ssize_t k, Py_ssize_t n,
                        double *workspace)
    void loop_add_grams(const double *features, const double **weights, Py_ssize_t count,
                        Py_ssize_t k, Py_ssize_t n, double *workspace, double *out)
    Py_ssize_t WORKSPACE(Py_ssize_t k)
    bint ON_AVX2

cdef extern from "_wide.h" nogil:
    void wide_multiply(const double *matrix, const double *features, Py_ssize_t m, Py_ssize_t k,
                       Py_ssize_t n, double *out)
    void wide_add_products(const double *a, const double *b, Py_ssize_t m, Py_ssize_t k,
                           Py_ssize_t n, double *workspace, double *out)
    Py_ssize_t WIDE_WORKSPACE(Py_ssize_t k)
    bint ON_AVX512

cdef extern from "_sparse.h" nogil:
    ctypedef struct Columns:
        const int64_t *starts
        const int64_t *stops
        const uint8_t *binary
        const int32_t *rows
        const double *values
        Py_ssize_t first, n, k
    void sparse_project(Columns x, const double *dense, Py_ssize_t m, Py_ssize_t stride,
                        double *workspace, double *out)
    void sparse_combine(Columns x, const double *coefficients, Py_ssize_t m, Py_ssize_t stride,
                        double *workspace, double *out)
    void sparse_pairs(Columns x, const double *factors, const int64_t *places,
                      const double *weights, double *matrix, Py_ssize_t size, double *forms,
                      int64_t *bounds, int32_t *listed, double *listed_values)
    Py_ssize_t BATCH

# Up to this many features BLAS spends its time on packing, and the tiled loops are faster.
cdef Py_ssize_t NARROW = 16
# With AVX2 they also beat its triangular product, and three of its Gram products, while a tile fits
# the second-level cache. On wider vectors, or other processors, they do not.
cdef Py_ssize_t TILED = 400 if ON_AVX2 else NARROW
cdef Py_ssize_t FEW_PRODUCTS = 100  # rows of a product that stay in the cache without being tiled
cdef double ROUND_OFF = 1e-18  # of a variance: a smaller residual has under seven good digits


cdef int expect(bint condition) except -1:
    if not condition:
        raise ValueError("array shapes or indices do not agree")
    return 0


cdef blas_int blas_size(Py_ssize_t size) except -1:
    if size > INT_MAX:
        raise OverflowError("a block is too large for BLAS")
    return <blas_int>size


cdef int syrk(const double *features, blas_int k, blas_int n, double *out) except -1:
    cdef double one = 1
    cdef double[::1] workspace
    if ON_AVX512:
        workspace = np.empty(WIDE_WORKSPACE(k))
        with nogil:
            wide_add_products(features, NULL, k, k, n, &workspace[0], out)
        return 0
    with nogil:
        dsyrk("U", "T", &k, &n, &one, <double *>features, &n, &one, out, &k)
    return 0


cdef void scale_columns(const double *features, const double *scale, double *out, Py_ssize_t k,
                        Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(k):
        loop_product(features + j * n, scale, out + j * n, n)


cdef int add_tiled(const double[:, ::1] features, const double **weights, Py_ssize_t count,
                   double *out) except -1:
    cdef Py_ssize_t k = features.shape[0]
    cdef double[::1] workspace = np.empty(WORKSPACE(k))
    with nogil:
        loop_add_grams(&features[0, 0], weights, count, k, features.shape[1], &workspace[0], out)
    return 0


def gather(const double[:] t, const double[:, :] x, const int64_t[::1] columns,
           const double[::1] shift, const double[::1] factor, double[:, ::1] out):
    """Write (Z - shift) * factor, transposed, where Z is t beside the chosen columns of x."""
    cdef Py_ssize_t n = t.shape[0], d = columns.shape[0] + 1, j
    expect(x.shape[0] == n == out.shape[1] and shift.shape[0] == factor.shape[0] == d)
    expect(out.shape[0] == d)
    for j in range(d - 1):
        expect(0 <= columns[j] < x.shape[1])
    if n == 0:
        return
    with nogil:
        loop_rescale(<const char *>&t[0], t.strides[0], shift[0], factor[0], &out[0, 0], n)
        for j in range(1, d):
            loop_rescale(<const char *>&x[0, columns[j - 1]], x.strides[0], shift[j], factor[j],
                         &out[j, 0], n)


def squared_norms(const double[:, ::1] features, double[::1] out):
    """Write each observation's sum of squares: psi for Z, the leverage for an orthonormal basis."""
    cdef Py_ssize_t n = features.shape[1], j
    expect(out.shape[0] == n)
    if n == 0:
        return
    with nogil:
        memset(&out[0], 0, n * sizeof(double))
        for j in range(features.shape[0]):
            loop_add_product(&features[j, 0], &features[j, 0], &out[0], n)


def add_cubes(const double[:, ::1] features, double[::1] out):
    """Add each feature's sum of cubes to `out`."""
    cdef Py_ssize_t n = features.shape[1], j
    expect(out.shape[0] == features.shape[0])
    if n == 0:
        return
    with nogil:
        for j in range(features.shape[0]):
            out[j] += loop_sum_of_cubes(&features[j, 0], n)


cdef double to_unit_length(double *values, blas_int n, double least) noexcept nogil:
    """Return the sum of squares. Unless that is finite and above `least`, the values become 0."""
    cdef blas_int step = 1
    cdef double squares = ddot(&n, values, &step, values, &step)
    if least < squares < INFINITY:
        loop_affine(0, 1 / sqrt(squares), values, n)
    else:
        memset(values, 0, n * sizeof(double))
    return squares


def partial_out(double[:, ::1] features, Py_ssize_t count):
    """Replace each feature by its residual on a constant and the first `count` features before it.

    Each is left with length 1, or as zeros if it is not finite or only round-off remains. Returns
    the share of each feature's variance that its residual has, which is 1 if it has no variance.
    """
    cdef blas_int n = blas_size(features.shape[1]), step = 1
    cdef Py_ssize_t i, j
    cdef double *row
    expect(n > 0)
    cdef double[::1] shares = np.empty(features.shape[0])
    with nogil:
        for j in range(features.shape[0]):
            row, shares[j] = &features[j, 0], 1
            # Measured from the first value, a constant is exactly zero.
            loop_affine(row[0] + loop_shifted_sum(row, row[0], n) / n, 1, row, n)
            if not 0 < to_unit_length(row, n, 0) < INFINITY or min(j, count) < 1:
                continue
            for i in range(min(j, count)):
                loop_add_multiple(-ddot(&n, &features[i, 0], &step, row, &step), &features[i, 0],
                                  row, n)
            shares[j] = to_unit_length(row, n, ROUND_OFF)
    return shares.base


def monomials(const double[:, ::1] z, const int64_t[:, ::1] factors, double[:, ::1] out):
    """Write, for each row of `factors`, the product of the rows of z that it lists."""
    cdef Py_ssize_t n = z.shape[1], degree = factors.shape[1], j, m
    expect(out.shape[0] == factors.shape[0] and out.shape[1] == n and degree > 0)
    for j in range(factors.shape[0]):
        for m in range(degree):
            expect(0 <= factors[j, m] < z.shape[0])
    if n == 0:
        return
    with nogil:
        for j in range(factors.shape[0]):
            loop_monomial(&z[0, 0], &factors[j, 0], degree, &out[j, 0], n)


def hinges(const double[:, ::1] z, const int64_t[::1] sources, const double[:, ::1] knots,
           double[:, ::1] out):
    """Write natural cubic splines of one interior knot each, in the rows `sources` of z.

    With knots a < b < c the spline is zero below a and a line of slope one above c. Knots in
    falling order give its mirror image.
    """
    cdef Py_ssize_t n = z.shape[1], j
    cdef double sign
    expect(out.shape[0] == sources.shape[0] == knots.shape[0] and out.shape[1] == n)
    expect(knots.shape[1] == 3)
    for j in range(sources.shape[0]):
        expect(0 <= sources[j] < z.shape[0])
        expect((knots[j, 1] - knots[j, 0]) * (knots[j, 2] - knots[j, 1]) > 0)
    if n == 0:
        return
    with nogil:
        for j in range(sources.shape[0]):
            sign = 1 if knots[j, 0] < knots[j, 2] else -1
            loop_hinge(&z[sources[j], 0], sign, sign * knots[j, 0], sign * knots[j, 1],
                       sign * knots[j, 2], &out[j, 0], n)


def sections(const double[:, ::1] z, const double[:, ::1] centres, double rate, bint squared,
             double[:, ::1] out):
    """Write exp(-rate * distance to each centre), by squared Euclidean or by city-block distance."""
    cdef Py_ssize_t n = z.shape[1], d = z.shape[0], j
    expect(centres.shape[1] == d > 0 and out.shape[0] == centres.shape[0] and out.shape[1] == n)
    expect(rate >= 0)
    if n == 0:
        return
    with nogil:
        for j in range(centres.shape[0]):
            loop_distance(&z[0, 0], &centres[j, 0], d, squared, &out[j, 0], n)
            loop_decay(rate, &out[j, 0], n)


def transform(const double[:, ::1] lower, double[:, ::1] features):
    """Replace `features` by lower @ features, for a lower triangular matrix."""
    cdef blas_int k = blas_size(features.shape[0]), n = blas_size(features.shape[1])
    cdef double one = 1
    cdef double[::1] workspace
    expect(lower.shape[0] == lower.shape[1] == k)
    if n == 0 or k == 0:
        return
    if k <= TILED:
        workspace = np.empty(WORKSPACE(k))
        with nogil:
            loop_transform(&lower[0, 0], &features[0, 0], k, n, &workspace[0])
        return
    with nogil:
        dtrmm("R", "U", "N", "N", &n, &k, &one, <double *>&lower[0, 0], &k, &features[0, 0], &n)


def multiply(const double[:, ::1] matrix, const double[:, ::1] features, double[:, ::1] out):
    """Write matrix @ features."""
    cdef blas_int m = blas_size(matrix.shape[0]), k = blas_size(features.shape[0])
    cdef blas_int n = blas_size(features.shape[1])
    cdef double one = 1, zero = 0
    expect(matrix.shape[1] == k > 0 and out.shape[0] == m and out.shape[1] == n)
    if n == 0 or m == 0:
        return
    with nogil:
        if ON_AVX512 and m <= FEW_PRODUCTS:
            wide_multiply(&matrix[0, 0], &features[0, 0], m, k, n, &out[0, 0])
        else:
            dgemm("N", "N", &n, &m, &k, &one, <double *>&features[0, 0], &n,
                  <double *>&matrix[0, 0], &k, &zero, &out[0, 0], &n)


def add_products(const double[:, ::1] left, const double[:, ::1] right, double[:, ::1] out):
    """Add left @ right.T to `out`."""
    cdef blas_int m = blas_size(left.shape[0]), k = blas_size(right.shape[0])
    cdef blas_int n = blas_size(left.shape[1])
    cdef double one = 1
    expect(right.shape[1] == n and out.shape[0] == m and out.shape[1] == k)
    if n == 0 or m == 0 or k == 0:
        return
    cdef double[::1] workspace = np.empty(WIDE_WORKSPACE(k))
    with nogil:
        if ON_AVX512:
            wide_add_products(&left[0, 0], &right[0, 0], m, k, n, &workspace[0], &out[0, 0])
        else:
            dgemm("T", "N", &k, &m, &n, &one, <double *>&right[0, 0], &n, <double *>&left[0, 0],
                  &n, &one, &out[0, 0], &k)


def add_gram(double[:, ::1] features, const double[::1] scale, double[:, ::1] out):
    """Multiply each observation by `scale` (unless None), in place; add F F' to out's lower half."""
    cdef blas_int k = blas_size(features.shape[0]), n = blas_size(features.shape[1])
    cdef bint scaled = scale is not None
    expect(out.shape[0] == out.shape[1] == k and (not scaled or scale.shape[0] == n))
    if n == 0 or k == 0:
        return
    if scaled:
        with nogil:
            scale_columns(&features[0, 0], &scale[0], &features[0, 0], k, n)
    if k <= NARROW:
        add_tiled(features, NULL, 1, &out[0, 0])
        return
    syrk(&features[0, 0], k, n, &out[0, 0])


def add_kernel_products(double[:, ::1] features, const double[::1] psi, double centre,
                        double[:, ::1] scratch, double[:, :, ::1] out):
    """Add F F', F Psi F' and, if `out` has room, F (Psi - centre)^2 F' to its lower halves.

    With Y as a row of F these hold K Y and K Psi Y too. The third gives diag(V0 V0') under
    constant noise with no second pass. `features` and `scratch` may be overwritten.
    """
    cdef blas_int k = blas_size(features.shape[0]), n = blas_size(features.shape[1])
    cdef Py_ssize_t i
    expect(psi.shape[0] == n == scratch.shape[1] and scratch.shape[0] == k + 1)
    expect(2 <= out.shape[0] <= 3 and out.shape[1] == out.shape[2] == k)
    if n == 0 or k == 0:
        return
    cdef double *scale = &scratch[k, 0]
    cdef const double *weights[2]
    if k <= TILED:
        with nogil:
            loop_rescale(<const char *>&psi[0], sizeof(double), centre, 1, scale, n)
            loop_product(scale, scale, scale, n)
        weights[0], weights[1] = &psi[0], scale
        add_tiled(features, weights, out.shape[0], &out[0, 0, 0])
        return
    syrk(&features[0, 0], k, n, &out[0, 0, 0])
    with nogil:
        for i in range(n):
            scale[i] = sqrt(psi[i])
        scale_columns(&features[0, 0], scale, &scratch[0, 0], k, n)
    syrk(&scratch[0, 0], k, n, &out[1, 0, 0])
    if out.shape[0] == 3:
        with nogil:
            for i in range(n):
                scale[i] = psi[i] - centre
            scale_columns(&features[0, 0], scale, &features[0, 0], k, n)
        syrk(&features[0, 0], k, n, &out[2, 0, 0])


def influence(const double[:, ::1] weighted, const double[:, ::1] plain,
              const double[:, ::1] features, const double[::1] psi, double[:, ::1] out):
    """Write the block's columns of V0: (weighted @ features) * psi - plain @ features."""
    cdef blas_int m = blas_size(plain.shape[0]), k = blas_size(features.shape[0])
    cdef blas_int n = blas_size(features.shape[1])
    cdef double one = 1, minus_one = -1
    expect(weighted.shape[0] == m and plain.shape[1] == k and psi.shape[0] == n)
    multiply(weighted, features, out)
    if n == 0 or m == 0:
        return
    with nogil:
        scale_columns(&out[0, 0], &psi[0], &out[0, 0], m, n)
        dgemm("N", "N", &n, &m, &k, &minus_one, <double *>&features[0, 0], &n,
              <double *>&plain[0, 0], &k, &one, &out[0, 0], &n)


def add_by_group(const double[:, ::1] features, const int64_t[::1] groups, double[:, ::1] out):
    """Add each observation to the column of `out` that its group names."""
    cdef Py_ssize_t n = features.shape[1], i, j
    expect(groups.shape[0] == n and out.shape[0] == features.shape[0])
    for i in range(n):
        expect(0 <= groups[i] < out.shape[1])
    with nogil:
        for j in range(features.shape[0]):
            for i in range(n):
                out[j, groups[i]] += features[j, i]


def demean_runs(double[:, ::1] features, const int64_t[::1] bounds, const double[::1] weights):
    """Subtract from each feature its weighted mean in each run from one bound to the next."""
    cdef Py_ssize_t n = features.shape[1], runs = bounds.shape[0] - 1, run, i, j
    cdef double total
    cdef double *row
    expect(weights.shape[0] == n and runs >= 0 and bounds[0] == 0 and bounds[runs] == n)
    cdef double[::1] inverse = np.empty(runs)
    for run in range(runs):
        expect(bounds[run] < bounds[run + 1] <= n)
        total = 0
        for i in range(bounds[run], bounds[run + 1]):
            total += weights[i]
        inverse[run] = 1 / total
    if n == 0:
        return
    with nogil:
        for j in range(features.shape[0]):
            row = &features[j, 0]
            for run in range(runs):
                total = 0
                for i in range(bounds[run], bounds[run + 1]):
                    total += weights[i] * row[i]
                total *= inverse[run]
                for i in range(bounds[run], bounds[run + 1]):
                    row[i] -= total


def orthonormalizer(const double[:, ::1] gram, double tolerance):
    """Gram-Schmidt in order, from a Gram matrix with unit diagonal: (kept, lower).

    lower @ features[kept] is orthonormal. A feature is skipped if keeping it would give `lower` a
    row of squared norm above 1 / tolerance. That bounds the condition number, which a test of the
    remainder alone does not.
    """
    cdef blas_int k = blas_size(gram.shape[0]), rank = 0, step = 1, i, j
    cdef double remainder, growth
    expect(gram.shape[1] == k)
    kept_array, lower_array = np.empty(k, dtype=np.int64), np.zeros((k, k))
    cdef int64_t[::1] kept = kept_array
    cdef double[:, ::1] lower = lower_array
    cdef double *row
    with nogil:
        for j in range(k):
            row = &lower[rank, 0]
            for i in range(rank):
                row[i] = gram[j, kept[i]]
            dtrmv("U", "T", "N", &rank, &lower[0, 0], &k, row, &step)
            remainder = gram[j, j] - ddot(&rank, row, &step, row, &step)
            dtrmv("U", "N", "N", &rank, &lower[0, 0], &k, row, &step)
            growth = 1 + ddot(&rank, row, &step, row, &step)
            if remainder > tolerance * growth:
                remainder = 1 / sqrt(remainder)
                for i in range(rank):
                    row[i] *= -remainder
                row[rank] = remainder
                kept[rank] = j
                rank += 1
    return kept_array[:rank], lower_array[:rank, :rank].copy()


# Sparse columns. `x` is a `SparseColumns` of rows/sparse.py, which holds the arrays meanwhile.

cdef Py_ssize_t SPARSE_TILE = 2000  # rows, which are visited in no order and so must stay cached


cdef Columns columns_of(x) except *:
    cdef const int64_t[::1] starts = x.starts, stops = x.stops
    cdef const uint8_t[::1] binary = x.binary.view(np.uint8)
    cdef const int32_t[::1] rows = x.rows
    cdef const double[::1] values = x.values
    cdef Columns found = Columns(&starts[0], &stops[0], &binary[0], &rows[0], &values[0], x.first,
                                 len(x), starts.shape[0])
    cdef Py_ssize_t j
    expect(stops.shape[0] == binary.shape[0] == found.k and rows.shape[0] == values.shape[0])
    for j in range(found.k):
        expect(0 <= starts[j] <= stops[j] <= rows.shape[0])
        if starts[j] < stops[j]:  # a column's rows rise
            expect(found.first <= rows[starts[j]] and rows[stops[j] - 1] < found.first + found.n)
    return found


cdef void find_row(Columns x, const int64_t *after, Py_ssize_t row, int64_t *out) noexcept nogil:
    """For each column, the place of its first entry in `row` or later. None is before `after`."""
    cdef int64_t low, high, middle
    cdef Py_ssize_t j
    for j in range(x.k):
        low, high = after[j], x.stops[j]
        while low < high:
            middle = (low + high) // 2
            if x.rows[middle] - x.first < row:
                low = middle + 1
            else:
                high = middle
        out[j] = low


def sparse_bounds(x, Py_ssize_t row):
    cdef Columns c = columns_of(x)
    cdef int64_t[::1] found = np.empty(c.k, np.int64)
    find_row(c, c.starts, row, &found[0])
    return found.base


cdef class Tiles:
    """Runs of x's rows: `tile` is the latest, which begins at the row `start`."""

    cdef Columns whole, tile
    cdef Py_ssize_t start, size
    cdef int64_t[:, ::1] bounds

    def __init__(self, x, Py_ssize_t size):
        self.whole = self.tile = columns_of(x)
        self.start, self.tile.n, self.size = 0, 0, size
        self.bounds = np.array([x.starts, x.starts])
        self.tile.starts, self.tile.stops = &self.bounds[0, 0], &self.bounds[1, 0]

    cdef bint advance(self) noexcept nogil:
        self.start += self.tile.n
        self.tile.first = self.whole.first + self.start
        self.tile.n = min(self.size, self.whole.n - self.start)
        self.tile.starts, self.tile.stops = self.tile.stops, self.tile.starts
        if self.start + self.tile.n == self.whole.n:
            self.tile.stops = self.whole.stops
        else:
            find_row(self.whole, self.tile.starts, self.start + self.tile.n,
                     <int64_t *>self.tile.stops)
        return self.tile.n > 0


def gather_sparse(x, const double[::1] shift, const double[::1] factor, double[:, ::1] out):
    """Write (X - shift) * factor, transposed, to the same bits as `gather`."""
    cdef Columns c = columns_of(x)
    cdef Py_ssize_t i, j
    cdef double elsewhere
    expect(shift.shape[0] == factor.shape[0] == out.shape[0] == c.k and out.shape[1] == c.n)
    with nogil:
        for j in range(c.k):
            elsewhere = (0 - shift[j]) * factor[j]
            for i in range(c.n):
                out[j, i] = elsewhere
            for i in range(c.starts[j], c.stops[j]):
                out[j, c.rows[i] - c.first] = (c.values[i] - shift[j]) * factor[j]


def project_sparse(x, const double[:, ::1] features):
    """features @ X."""
    cdef Py_ssize_t m = features.shape[0], n = features.shape[1]
    cdef Tiles t = Tiles(x, SPARSE_TILE if m > 1 else n)
    expect(n == t.whole.n)
    cdef double[:, ::1] out = np.zeros((t.whole.k, m))
    cdef double[::1] workspace = np.zeros(BATCH * SPARSE_TILE * (m > 1) + 8)
    with nogil:
        while t.advance():
            sparse_project(t.tile, &features[0, t.start], m, n, &workspace[0], &out[0, 0])
    return out.base.T


def add_sparse_multiples(x, const double[:, ::1] matrix, double[:, ::1] out):
    """Add matrix @ X.T to `out`."""
    cdef Py_ssize_t m = out.shape[0], n = out.shape[1]
    cdef Tiles t = Tiles(x, SPARSE_TILE if m > 1 else n)
    expect(matrix.shape[0] == m and matrix.shape[1] == t.whole.k and n == t.whole.n)
    cdef double[::1] workspace = np.empty(BATCH * SPARSE_TILE + 8)
    with nogil:
        while t.advance():
            sparse_combine(t.tile, &matrix[0, 0], m, n, &workspace[0], &out[0, t.start])


cdef int over_pairs(x, const double[::1] factors, const int64_t[::1] places, const double *weights,
                    const double[:, ::1] matrix, double *forms) except -1:
    cdef Tiles t = Tiles(x, SPARSE_TILE)
    cdef Py_ssize_t k = t.whole.k, count, j
    expect(factors.shape[0] == places.shape[0] == k and matrix.shape[0] == matrix.shape[1])
    for j in range(k):
        expect((places[j - 1] if j else -1) < places[j] < matrix.shape[0])
    cdef int64_t[::1] bounds = np.empty(2 * SPARSE_TILE + 1, np.int64)
    cdef int32_t[::1] listed
    cdef double[::1] values
    while t.advance():
        count = 0
        for j in range(k):
            count += t.tile.stops[j] - t.tile.starts[j]
        listed, values = np.empty(count, np.int32), np.empty(count)
        with nogil:
            sparse_pairs(t.tile, &factors[0], &places[0], weights + t.start if weights else NULL,
                         <double *>&matrix[0, 0], matrix.shape[0],
                         forms + t.start if forms else NULL, &bounds[0], &listed[0], &values[0])
    return 0


def add_sparse_gram(x, factors, places, const double[::1] weights, double[:, ::1] out):
    """With S = X * factors, add S' diag(weights) S to out's lower half, at the rising `places`."""
    expect(weights.shape[0] == len(x))
    over_pairs(x, factors, places, &weights[0], out, NULL)


def add_sparse_forms(x, factors, places, const double[:, ::1] matrix, double[::1] out):
    """Add s' A s for each row s of X * factors. A is symmetric: `matrix` at the rising `places`."""
    expect(out.shape[0] == len(x))
    over_pairs(x, factors, places, NULL, matrix, &out[0])
