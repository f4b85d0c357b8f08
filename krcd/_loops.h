/* The elementwise loops of _core.pyx, written so that compilers vectorise them.
   Every array of `n` values is one feature over a block's rows. */
#ifndef KRCD_LOOPS_H
#define KRCD_LOOPS_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* One copy of each loop per instruction set; the loader picks the widest that the processor has. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#if __GNUC__ >= 12
#define ON_AVX2 (__builtin_cpu_supports("x86-64-v3") && !__builtin_cpu_supports("x86-64-v4"))
#define LOOP static __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define LOOP static __attribute__((target_clones("avx512f", "avx2", "default")))
#endif
#else
#define LOOP static
#endif

#ifndef ON_AVX2
#define ON_AVX2 0
#endif

#define LANES 8

/* Unrolled first, a loop over lanes is vectorised across iterations instead, with shuffles. */
#if defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 8
#define KEEP_AS_LOOP _Pragma("GCC unroll 2")
#else
#define KEEP_AS_LOOP
#endif

/* exp(x) for x <= 0, within two units in the last place. Results below 1e-100 become zero, since
   their products would be subnormal, which slows BLAS a hundredfold. */
static inline double exp_nonpositive(double x)
{
    const double round_to_integer = 6755399441055744.0; /* 1.5 * 2^52 */
    const double bounded = x < -230.0 ? -230.0 : x;
    const double shifted = bounded * 1.4426950408889634074 + round_to_integer;
    const double k = shifted - round_to_integer;
    /* ln 2 in two parts, the first short enough for its product with k to be exact. */
    const double r = (bounded - k * 0.693145751953125) - k * 1.42860682030941723212e-6;
    double series = 1.0 / 6227020800.0, power;
    uint64_t bits;

    series = series * r + 1.0 / 479001600.0;
    series = series * r + 1.0 / 39916800.0;
    series = series * r + 1.0 / 3628800.0;
    series = series * r + 1.0 / 362880.0;
    series = series * r + 1.0 / 40320.0;
    series = series * r + 1.0 / 5040.0;
    series = series * r + 1.0 / 720.0;
    series = series * r + 1.0 / 120.0;
    series = series * r + 1.0 / 24.0;
    series = series * r + 1.0 / 6.0;
    series = series * r + 0.5;
    series = series * r + 1.0;
    series = series * r + 1.0;

    memcpy(&bits, &shifted, sizeof bits);
    bits = (bits + 1023) << 52; /* 2^k */
    memcpy(&power, &bits, sizeof power);
    return x < -230.0 ? 0.0 : series * power;
}

LOOP void loop_rescale(const char *values, ptrdiff_t stride, double shift, double factor,
                       double *__restrict out, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i++) {
        double value; /* copied, because a field of a record array need not be aligned */
        memcpy(&value, values + i * stride, sizeof value);
        out[i] = (value - shift) * factor;
    }
}

LOOP void loop_product(const double *a, const double *b, double *out, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i++)
        out[i] = a[i] * b[i];
}

/* The product of the `degree` rows of z that `factors` lists, four of them to a pass. */
LOOP void loop_monomial(const double *z, const int64_t *factors, ptrdiff_t degree, double *out,
                        ptrdiff_t n)
{
    const double *a = z + factors[0] * n;

    if (degree == 1)
        memcpy(out, a, (size_t)n * sizeof(double));
    for (ptrdiff_t m = 1; m < degree; m += 3, a = out) {
        const double *b = z + factors[m] * n;
        if (m + 1 == degree) {
            for (ptrdiff_t i = 0; i < n; i++)
                out[i] = a[i] * b[i];
        } else if (m + 2 == degree) {
            const double *c = z + factors[m + 1] * n;
            for (ptrdiff_t i = 0; i < n; i++)
                out[i] = a[i] * b[i] * c[i];
        } else {
            const double *c = z + factors[m + 1] * n, *d = z + factors[m + 2] * n;
            for (ptrdiff_t i = 0; i < n; i++)
                out[i] = a[i] * b[i] * c[i] * d[i];
        }
    }
}

LOOP void loop_add_product(const double *a, const double *b, double *__restrict out, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i++)
        out[i] += a[i] * b[i];
}

LOOP double loop_sum_of_cubes(const double *a, ptrdiff_t n)
{
    double lanes[LANES] = {0.0}, sum = 0.0;
    ptrdiff_t i = 0;

    for (; i + LANES <= n; i += LANES)
        KEEP_AS_LOOP
        for (int lane = 0; lane < LANES; lane++)
            lanes[lane] += a[i + lane] * a[i + lane] * a[i + lane];
    for (; i < n; i++)
        sum += a[i] * a[i] * a[i];
    for (int lane = 0; lane < LANES; lane++)
        sum += lanes[lane];
    return sum;
}

LOOP double loop_shifted_sum(const double *a, double shift, ptrdiff_t n)
{
    double lanes[LANES] = {0.0}, sum = 0.0;
    ptrdiff_t i = 0;

    for (; i + LANES <= n; i += LANES)
        KEEP_AS_LOOP
        for (int lane = 0; lane < LANES; lane++)
            lanes[lane] += a[i + lane] - shift;
    for (; i < n; i++)
        sum += a[i] - shift;
    for (int lane = 0; lane < LANES; lane++)
        sum += lanes[lane];
    return sum;
}

LOOP void loop_affine(double shift, double factor, double *values, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i++)
        values[i] = (values[i] - shift) * factor;
}

LOOP void loop_add_multiple(double factor, const double *a, double *__restrict out, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i++)
        out[i] += factor * a[i];
}

/* Zero up to a, cubic from a to c with a knot at b, then a line of slope one. */
LOOP void loop_hinge(const double *__restrict x, double sign, double a, double b, double c,
                     double *__restrict out, ptrdiff_t n)
{
    const double rise = 1.0 / (3.0 * (c - a) * (b - a)), fall = 1.0 / (3.0 * (c - a) * (c - b));
    const double offset = (a + b + c) / 3.0;

    for (ptrdiff_t i = 0; i < n; i++) {
        const double value = sign * x[i];
        const double past_a = value > a ? value - a : 0.0, before_c = value < c ? c - value : 0.0;
        const double low = rise * past_a * past_a * past_a;
        const double high = value - offset + fall * before_c * before_c * before_c;
        out[i] = value < b ? low : high;
    }
}

/* The squared or city-block distance from `centre` to each of the n columns of the d-row matrix z.
   Differences are taken first: expanding the square would cancel on unscaled data. */
LOOP void loop_distance(const double *__restrict z, const double *__restrict centre, ptrdiff_t d,
                        int squared, double *__restrict out, ptrdiff_t n)
{
    memset(out, 0, (size_t)n * sizeof(double));
    for (ptrdiff_t j = 0; j < d; j++) {
        const double *row = z + j * n, at = centre[j];
        if (squared)
            for (ptrdiff_t i = 0; i < n; i++)
                out[i] += (row[i] - at) * (row[i] - at);
        else
            for (ptrdiff_t i = 0; i < n; i++)
                out[i] += fabs(row[i] - at);
    }
}

LOOP void loop_decay(double rate, double *values, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i++)
        values[i] = exp_nonpositive(-rate * values[i]);
}

#endif
