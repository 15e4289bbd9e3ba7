/* Shared by all block kernels. A `lanes` value holds one number for each of LANES members. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define LANES 8
#define EACH_LANE for (int lane = 0; lane < LANES; lane++)

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int64_t mask __attribute__((vector_size(8 * LANES), aligned(8)));

static inline lanes splat(double x) { return (lanes){x, x, x, x, x, x, x, x}; }
static inline lanes truth(mask m) { return (lanes)(m & (mask)splat(1.0)); }
static inline lanes blend(mask m, lanes a, lanes b) { return (lanes)((m & (mask)a) | (~m & (mask)b)); }
static inline lanes lanes_fabs(lanes x) { return (lanes)((mask)x & INT64_MAX); }
static inline lanes lanes_fmax(lanes a, lanes b) { return blend(a < b, b, a); }
static inline lanes lanes_fmin(lanes a, lanes b) { return blend(b < a, b, a); }

static inline lanes lanes_integer_power(lanes x, int n)
{
    lanes product = splat(1.0);
    for (int i = 0; i < (n < 0 ? -n : n); i++) product *= x;
    if (n < 0) return 1.0 / product;
    return product;
}

/* Not inlined: the compiler would fuse sin and cos into a sincos that has no vector form. */
#define LANEWISE(name, call, ...) \
    static __attribute__((noinline, unused)) lanes lanes_##name(__VA_ARGS__) \
    { \
        double out[LANES]; \
        _Pragma("omp simd") EACH_LANE out[lane] = call; \
        return *(lanes *)out; \
    }
#define UNARY(name) LANEWISE(name, name(x[lane]), lanes x)
#define BINARY(name) LANEWISE(name, name(x[lane], y[lane]), lanes x, lanes y)

#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (mask){__VA_ARGS__})
#endif

static inline __attribute__((always_inline)) void transpose(lanes m[LANES])
{
    lanes p[LANES], q[LANES];
    for (int i = 0; i < 8; i += 2) {
        p[i] = SHUFFLE(m[i], m[i + 1], 0, 8, 2, 10, 4, 12, 6, 14);
        p[i + 1] = SHUFFLE(m[i], m[i + 1], 1, 9, 3, 11, 5, 13, 7, 15);
    }
    for (int i = 0; i < 8; i += 4)
        for (int j = i; j < i + 2; j++) {
            q[j] = SHUFFLE(p[j], p[j + 2], 0, 1, 8, 9, 4, 5, 12, 13);
            q[j + 2] = SHUFFLE(p[j], p[j + 2], 2, 3, 10, 11, 6, 7, 14, 15);
        }
    for (int j = 0; j < 4; j++) {
        m[j] = SHUFFLE(q[j], q[j + 4], 0, 1, 2, 3, 8, 9, 10, 11);
        m[j + 4] = SHUFFLE(q[j], q[j + 4], 4, 5, 6, 7, 12, 13, 14, 15);
    }
}

/* Members that are `stride` apart become lanes. Spare lanes repeat the last member. */
static inline void pack(lanes *restrict tile, const double *restrict block, long stride,
                        long rows, long members)
{
    const double *from[LANES];
    EACH_LANE from[lane] = block + stride * (lane < members ? lane : members - 1);
    long row = 0;
    for (; row + LANES <= rows; row += LANES) {
        lanes square[LANES];
        EACH_LANE square[lane] = *(const lanes *)(from[lane] + row);
        transpose(square);
        EACH_LANE tile[row + lane] = square[lane];
    }
    for (; row < rows; row++) EACH_LANE tile[row][lane] = from[lane][row];
}

static inline void unpack(double *restrict block, const lanes *restrict tile, long stride,
                          long rows, long members)
{
    long row = 0;
    for (; row + LANES <= rows; row += LANES) {
        lanes square[LANES];
        EACH_LANE square[lane] = tile[row + lane];
        transpose(square);
        EACH_LANE if (lane < members) *(lanes *)(block + lane * stride + row) = square[lane];
    }
    for (; row < rows; row++)
        EACH_LANE if (lane < members) block[lane * stride + row] = tile[row][lane];
}

typedef struct {
    const int32_t *starts, *columns;
    const double *values;
} csr;

static inline lanes row_times(const csr *a, long row, const lanes *x)
{
    /* Two sums, so that each addition need not wait for the one before. */
    lanes even = splat(0.0), odd = splat(0.0);
    long k = a->starts[row], end = a->starts[row + 1];
    for (; k + 1 < end; k += 2) {
        even += a->values[k] * x[a->columns[k]];
        odd += a->values[k + 1] * x[a->columns[k + 1]];
    }
    if (k < end) even += a->values[k] * x[a->columns[k]];
    return even + odd;
}
