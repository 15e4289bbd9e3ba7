/* Shared by all block kernels. A `lanes` value holds one number for each of LANES members. */
#include <math.h>
#include <stdint.h>
#include <string.h>

/* As many as a register holds: GCC keeps wider vectors in memory, which is several times slower. */
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
#define EACH_LANE for (int lane = 0; lane < LANES; lane++)
#define INLINED static inline __attribute__((always_inline))
#define UNROLLED(name, count) _Pragma("GCC unroll 16") for (int name = 0; name < (count); name++)

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));
typedef uint64_t words __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int64_t mask __attribute__((vector_size(8 * LANES), aligned(8)));

static inline lanes splat(double x) { return x - (lanes){0}; }

#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (mask){__VA_ARGS__})
#endif

INLINED void transpose(lanes m[LANES])
{
#if LANES == 2
    lanes first = SHUFFLE(m[0], m[1], 0, 2);
    m[1] = SHUFFLE(m[0], m[1], 1, 3);
    m[0] = first;
#elif LANES == 4
    lanes p[LANES];
    for (int i = 0; i < 4; i += 2) {
        p[i] = SHUFFLE(m[i], m[i + 1], 0, 4, 2, 6);
        p[i + 1] = SHUFFLE(m[i], m[i + 1], 1, 5, 3, 7);
    }
    for (int j = 0; j < 2; j++) {
        m[j] = SHUFFLE(p[j], p[j + 2], 0, 1, 4, 5);
        m[j + 2] = SHUFFLE(p[j], p[j + 2], 2, 3, 6, 7);
    }
#else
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
#endif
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
    long k = a->starts[row], end = a->starts[row + 1];
    /* The usual row in 1D, for which the loop would cost more than the arithmetic. */
    if (end - k == 3)
        return a->values[k] * x[a->columns[k]] + a->values[k + 1] * x[a->columns[k + 1]]
               + a->values[k + 2] * x[a->columns[k + 2]];
    /* Two sums, so that each addition need not wait for the one before. */
    lanes even = splat(0.0), odd = splat(0.0);
    for (; k + 1 < end; k += 2) {
        even += a->values[k] * x[a->columns[k]];
        odd += a->values[k + 1] * x[a->columns[k + 1]];
    }
    if (k < end) even += a->values[k] * x[a->columns[k]];
    return even + odd;
}

/* Members are taken a group at a time: one or two tiles of LANES. In a block of the group, the
   rows of the second tile follow those of the first. */
#define TILES 2
typedef struct {
    long first, members, tiles;
    lanes *work;
} group;
#define EACH_TILE for (long tile = 0; tile < g->tiles; tile++)

/* An operation on a group, with its own integers n and numbers c. Its output is block[0], and its
   inputs follow. It returns whether the loop that it closes is to be repeated. */
#define OPERATION(name) long name(const long *n, const double *c, lanes *const *block, const group *g)
