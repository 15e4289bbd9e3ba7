/* Conditions and elementary functions of lanes. Follows lanes.c. */

static inline lanes truth(mask m) { return (lanes)(m & (mask)splat(1.0)); }
static inline lanes blend(mask m, lanes a, lanes b) { return (lanes)((m & (mask)a) | (~m & (mask)b)); }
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
static inline mask larger(mask a, mask b) { return (mask)blend(a > b, (lanes)a, (lanes)b); }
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

#define LANEWISE(kind, name, call, ...) \
    static kind __attribute__((unused)) lanes name(__VA_ARGS__) \
    { \
        double out[LANES]; \
        _Pragma("omp simd") EACH_LANE out[lane] = call; \
        return *(lanes *)out; \
    }
/* Not inlined: the compiler would fuse sin and cos into a sincos that has no vector form. */
#define LIBRARY __attribute__((noinline))
#define UNARY(name) LANEWISE(LIBRARY, lanes_##name, name(x[lane]), lanes x)
#define BINARY(name) LANEWISE(LIBRARY, lanes_##name, name(x[lane], y[lane]), lanes x, lanes y)

LANEWISE(inline, lanes_sqrt, sqrt(x[lane]), lanes x)

/* sin(x) for |x| <= pi/2, where this Taylor series reaches rounding error. */
static inline lanes near_sine(lanes x)
{
    lanes square = x * x, sum = splat(-1 / 121645100408832000.0);
    double factorial = 121645100408832000.0;
    _Pragma("GCC unroll 9") for (int n = 19; n > 1; n -= 2) {
        factorial /= n * (n - 1);
        sum = sum * square + (n % 4 == 3 ? 1 : -1) / factorial;
    }
    return sum * x;
}

#if defined(__FMA__) || defined(__aarch64__)
/* Inlined, these beat the library's, which on ARM may have no vector form at all. */
LANEWISE(LIBRARY, library_sin, sin(x[lane]), lanes x)
LANEWISE(LIBRARY, library_cos, cos(x[lane]), lanes x)
LANEWISE(inline, rounded, rint(x[lane]), lanes x)
LANEWISE(inline, fused, fma(a[lane], b, c[lane]), lanes a, double b, lanes c)

static inline int any_above(lanes x, double limit)
{
#if LANES == 8
    enum { GREATER = 30, CURRENT_ROUNDING = 4 };
    return __builtin_ia32_cmppd512_mask(lanes_fabs(x), splat(limit), GREATER, -1, CURRENT_ROUNDING);
#else
    int64_t found = 0;
    mask above = lanes_fabs(x) > limit;
    EACH_LANE found |= above[lane];
    return found != 0;
#endif
}

/* sin(x + shift pi), for a shift of 0 or 1/2. Fused products survive -ffast-math's reordering. */
static inline __attribute__((always_inline)) lanes shifted_sine(lanes x, double shift)
{
    if (!shift && !any_above(x, M_PI_2)) return near_sine(x);
    if (__builtin_expect(any_above(x, 1e9), 0)) return shift ? library_cos(x) : library_sin(x);
    const double rest_of_pi = 1.2246467991473532e-16;
    lanes turns = rounded(x * M_1_PI + shift), back = shift - turns;
    mask odd = (mask)(turns + 0x1.8p52) << 63;
    return (lanes)((mask)near_sine(fused(back, rest_of_pi, fused(back, M_PI, x))) ^ odd);
}

#define lanes_sin(x) shifted_sine(x, 0.0)
#define lanes_cos(x) shifted_sine(x, 0.5)
#else
UNARY(sin)
UNARY(cos)
#endif
