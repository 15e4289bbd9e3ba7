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

/* Members that are `stride` apart become lanes. Spare lanes repeat the last member. */
static inline void pack(lanes *restrict tile, const double *restrict block, long stride,
                        long rows, long members)
{
    const double *from[LANES];
    EACH_LANE from[lane] = block + stride * (lane < members ? lane : members - 1);
    for (long row = 0; row < rows; row++)
        tile[row] = (lanes){from[0][row], from[1][row], from[2][row], from[3][row],
                            from[4][row], from[5][row], from[6][row], from[7][row]};
}

static inline void unpack(double *restrict block, const lanes *restrict tile, long stride,
                          long rows, long members)
{
    const double *flat = (const double *)tile;
    /* In strips, so that the tile is still in cache for the later lanes. */
    for (long first = 0; first < rows; first += 256) {
        long last = first + 256 < rows ? first + 256 : rows;
        for (long lane = 0; lane < LANES && lane < members; lane++)
            for (long row = first; row < last; row++)
                block[lane * stride + row] = flat[row * LANES + lane];
    }
}
