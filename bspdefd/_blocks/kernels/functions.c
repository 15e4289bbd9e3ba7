/* Elementary functions, each of which replaces an array of lanes by its values. Follows maths.c.

   Their chains of arithmetic are too long to overlap within an element kernel. So that runs once to
   collect their arguments, for a batch of entities, and once more to use their values. */

static inline lanes staged(const int pass, const int depth, lanes *place, lanes argument)
{
    if (pass == depth) *place = argument;
    return pass > depth ? *place : splat(0.0);
}

#define OF_ALL static __attribute__((noinline, unused)) void
#define IN_LIBRARY(name, call) \
    OF_ALL name(long count, lanes *all, const lanes *second) \
    { \
        double *restrict x = (double *)all; \
        const double *restrict y __attribute__((unused)) = (const double *)second; \
        /* A whole vector at a time, so that no member gets the scalar function's rounding. */ \
        for (long k = 0; k < count; k++, x += LANES, y += LANES) \
            _Pragma("omp simd") EACH_LANE x[lane] = call; \
    }
#define UNARY(name) IN_LIBRARY(all_##name, name(x[lane]))
#define BINARY(name) IN_LIBRARY(all_##name, name(x[lane], y[lane]))

#if defined(__FMA__) || defined(__aarch64__)
/* These beat the library's, which on ARM may have no vector form at all. */
IN_LIBRARY(library_sin, sin(x[lane]))
IN_LIBRARY(library_cos, cos(x[lane]))
LANEWISE(rounded, rint(x[lane]), lanes x)
#define WHOLE_BITS(x) ((mask)((x) + 0x1.8p52))
/* Apply `function` to as many vectors side by side as the registers hold, and then to the rest. */
#define IN_STRIPS(function, count, x, ...) \
    do { \
        for (int k = 0; k + SIDES <= (count); k += SIDES) function(SIDES, x + k, __VA_ARGS__); \
        if ((count) % SIDES) function((count) % SIDES, x + (count) / SIDES * SIDES, __VA_ARGS__); \
    } while (0)
enum { SIDES = LANES == 8 ? 8 : 6 };

/* Rounding may take a sine just past 1, where sqrt(1 - cos x) or acos(cos x) would be NaN. */
static inline lanes at_most_one(lanes x)
{
    const mask exponent = (mask)x & 0x7ff0000000000000;
    return (lanes)((mask)x & ~((exponent == 0x3ff0000000000000) & 0x000fffffffffffff));
}

/* Beyond this size, two doubles do not hold enough of pi. */
static inline mask is_huge(mask size) { return size > size_bits(splat(1e9)); }

/* Replace the `values` of sin(x + shift pi) whose x is huge. */
OF_ALL mend_sines(long count, lanes *values, const lanes *x, double shift)
{
    for (long k = 0; k < count; k++) {
        lanes exact = x[k];
        (shift ? library_cos : library_sin)(1, &exact, &exact + 1);
        values[k] = blend(is_huge(size_bits(x[k])), exact, values[k]);
    }
}

/* x = sin(x + shift pi), for a shift of 0 or 1/2. Each lane's result is the same whatever the others
   hold: where they let a step be left out, it would have changed nothing. */
INLINED void sines(const int size, lanes *x, const double shift)
{
    static const double series[] = {
        2.7314447669863995e-15, -7.643970296798572e-13, 1.6058977312464087e-10,
        -2.5052107616996182e-08, 2.7557319219163234e-06, -0.00019841269841254974,
        0.008333333333333316, -0.16666666666666666, 1.0,
    };
    const double rest_of_pi = 1.2246467991473532e-16;
    lanes square[SIDES], sum[SIDES], given[SIDES], values[SIDES];
    mask bits = {0}, most = {0};
#define SERIES \
    UNROLLED(b, size) sum[b] = splat(series[0]); \
    UNROLLED(k, 8) UNROLLED(b, size) sum[b] = sum[b] * square[b] + series[k + 1]
    UNROLLED(b, size) square[b] = x[b] * x[b], bits |= (mask)square[b];
    /* Below 2, the exponent's first bit is 0. */
    if (!shift && !(in_any_lane(bits) >> 62 & 1)) {
        SERIES;
        UNROLLED(b, size) x[b] *= sum[b];
        return;
    }
    UNROLLED(b, size) {
        lanes turns = rounded(x[b] * M_1_PI + shift), back = shift - turns;
        lanes reduced = plus_product(plus_product(x[b], M_PI, back), rest_of_pi, back);
        given[b] = x[b], most = larger(most, size_bits(x[b]));
        x[b] = (lanes)((mask)reduced ^ WHOLE_BITS(turns) << 63), square[b] = x[b] * x[b];
    }
    SERIES;
    UNROLLED(b, size) x[b] = at_most_one(x[b] * sum[b]);
    if (in_any_lane(is_huge(most))) {
        /* On a copy, so that x may stay in registers. */
        UNROLLED(b, size) values[b] = x[b];
        mend_sines(size, values, given, shift);
        UNROLLED(b, size) x[b] = values[b];
    }
}

/* x = 2 exp(r) times 2^(k - 1), which does not overflow before the result does. */
INLINED void exponentials(const int size, lanes *x, const int unused)
{
    static const double series[] = {
        2.510083982963181e-08, 2.762020804486119e-07, 2.755726739413311e-06, 2.480152104427419e-05,
        0.00019841269863867344, 0.0013888888917375846, 0.00833333333332984, 0.0416666666666238,
        0.16666666666666669, 0.5000000000000001, 1.0, 1.0,
    };
    const double rest_of_ln2 = 2.3190468138462996e-17;
    lanes r[SIDES], sum[SIDES], power[SIDES];
    UNROLLED(b, size) {
        lanes k = rounded(x[b] * M_LOG2E);
        r[b] = plus_product(plus_product(x[b], -M_LN2, k), -rest_of_ln2, k);
        sum[b] = splat(2 * series[0]);
        power[b] = (lanes)((WHOLE_BITS(k) + 1022) << 52);
    }
    UNROLLED(k, 11) UNROLLED(b, size) sum[b] = sum[b] * r[b] + 2 * series[k + 1];
    UNROLLED(b, size) {
        const mask number = ~not_a_number(x[b]), infinity = (mask){0} + 0x7ff0000000000000;
        const mask value = (mask)(sum[b] * power[b]) & ~(number & (x[b] < -707.7));
        x[b] = blend(number & (x[b] > 709.79), (lanes)infinity, (lanes)value);
    }
}

#define all_sin(count, x, _) IN_STRIPS(sines, count, x, 0.0)
#define all_cos(count, x, _) IN_STRIPS(sines, count, x, 0.5)
#define all_exp(count, x, _) IN_STRIPS(exponentials, count, x, 0)
#else
UNARY(sin)
UNARY(cos)
UNARY(exp)
#endif
