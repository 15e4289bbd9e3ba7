/* Conditions, sizes and polynomials of lanes. Follows lanes.c. */

static inline lanes truth(mask m) { return (lanes)(m & (mask)splat(1.0)); }
static inline lanes blend(mask m, lanes a, lanes b) { return (lanes)((m & (mask)a) | (~m & (mask)b)); }
static inline int64_t in_any_lane(mask m)
{
    int64_t bits = 0;
    _Pragma("omp simd reduction(|:bits)") EACH_LANE bits |= m[lane];
    return bits;
}
static inline lanes lanes_fabs(lanes x) { return (lanes)((mask)x & INT64_MAX); }

/* As in C, the larger of a NaN and a number is the number. -ffast-math leaves only the bits to ask. */
static inline mask not_a_number(lanes x) { return ((mask)x & INT64_MAX) > 0x7ff0000000000000; }
static inline lanes unless_nan(lanes a, lanes b, lanes chosen)
{
    return blend(not_a_number(a), b, blend(not_a_number(b), a, chosen));
}
static inline lanes lanes_fmax(lanes a, lanes b) { return unless_nan(a, b, blend(a < b, b, a)); }
static inline lanes lanes_fmin(lanes a, lanes b) { return unless_nan(a, b, blend(b < a, b, a)); }
static inline double scalar_fmax(double a, double b) { return lanes_fmax(splat(a), splat(b))[0]; }
static inline double scalar_fmin(double a, double b) { return lanes_fmin(splat(a), splat(b))[0]; }

/* Magnitudes are compared as bits, so that a NaN is the largest of all. */
static inline mask size_bits(lanes x) { return (mask)x & INT64_MAX; }
static inline mask larger(mask a, mask b)
{
    int64_t out[LANES];
    _Pragma("omp simd") EACH_LANE out[lane] = a[lane] > b[lane] ? a[lane] : b[lane];
    return *(mask *)out;
}
static inline mask largest_of(long rows, const lanes *x)
{
    mask four[4] = {0};
    long row = 0;
    for (; row + 4 <= rows; row += 4)
        for (int k = 0; k < 4; k++) four[k] = larger(four[k], size_bits(x[row + k]));
    for (; row < rows; row++) four[0] = larger(four[0], size_bits(x[row]));
    return larger(larger(four[0], four[1]), larger(four[2], four[3]));
}

static inline lanes lanes_integer_power(lanes x, int n)
{
    lanes product = splat(1.0);
    for (int i = 0; i < (n < 0 ? -n : n); i++) product *= x;
    if (n < 0) return 1.0 / product;
    return product;
}

#define LANEWISE(name, call, ...) \
    static inline lanes name(__VA_ARGS__) \
    { \
        double out[LANES]; \
        _Pragma("omp simd") EACH_LANE out[lane] = call; \
        return *(lanes *)out; \
    }
LANEWISE(lanes_sqrt, sqrt(x[lane]), lanes x)

/* a + b x, which -ffast-math cannot reorder into something longer, or less exact. */
#if defined(__FMA__) || defined(__aarch64__)
LANEWISE(plus_product, fma(b, x[lane], a[lane]), lanes a, double b, lanes x)
#else
#define plus_product(a, b, x) ((a) + (b) * (x))
#endif

/* The package's polynomials interpolate at Chebyshev points, and are right to rounding. */
#define HORNER(coefficients, x) horner(coefficients, sizeof coefficients / sizeof(double), x)
INLINED lanes horner(const double *c, const int count, lanes x)
{
    lanes sum = splat(c[0]);
    UNROLLED(k, count - 1) sum = sum * x + c[k + 1];
    return sum;
}
