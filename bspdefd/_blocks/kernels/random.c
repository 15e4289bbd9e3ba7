/* Normal numbers as a function of a key and a counter. Follows maths.c. */

#define LOW 0xffffffffu
#define ONE 0x3FF0000000000000u
/* Each stage takes a strip of vectors, whose long chains overlap, and leaves it in the first cache. */
#define STRIP 16
/* The vectors of counters that the registers hold. */
#define COUNTERS (LANES == 8 ? 4 : 2)

/* The full product of the low 32 bits. GCC does not find the one instruction that does it. */
#if LANES == 8
#include <immintrin.h>
static inline words product(words a, uint32_t b) { return (words)_mm512_mul_epu32((__m512i)a, _mm512_set1_epi64(b)); }
#elif defined(__AVX2__)
#include <immintrin.h>
static inline words product(words a, uint32_t b) { return (words)_mm256_mul_epu32((__m256i)a, _mm256_set1_epi64x(b)); }
#else
static inline words product(words a, uint32_t b) { return (a & LOW) * b; }
#endif

/* Philox4x32-10 of Salmon, Moraes, Dror and Shaw (2011), for the counters (id, draw, quartet, 0).
   A word is the low half of its lane. Each counter gives two pairs of words. */
INLINED void philox(const int size, const words *ids, uint32_t draw, uint32_t quartet,
                    const words keys[10][2], words high[][2], words low[][2])
{
    const words zero = {0};
    words c[COUNTERS][4];
    UNROLLED(b, size) {
        c[b][0] = ids[b], c[b][1] = zero + (uint64_t)draw;
        c[b][2] = zero + (uint64_t)quartet, c[b][3] = zero;
    }
    UNROLLED(round, 10) UNROLLED(b, size) {
        words p = product(c[b][0], 0xD2511F53u), q = product(c[b][2], 0xCD9E8D57u);
        c[b][0] = (q >> 32) ^ (c[b][1] ^ keys[round][0]), c[b][1] = q;
        c[b][2] = (p >> 32) ^ (c[b][3] ^ keys[round][1]), c[b][3] = p;
    }
    UNROLLED(b, size) UNROLLED(k, 2) high[b][k] = c[b][2 * k], low[b][k] = c[b][2 * k + 1];
}

/* Box and Muller make two normals from 64 bits: 42 for the radius, and 22 for the angle. The
   radius's uniform number is 2^e m, with m near 1, and log m = 2 atanh s. */
static inline void split_uniform(words high, words low, lanes *minus_e, lanes *s)
{
    const uint64_t root_half = 0x3FE6A09E667F3BCDu, fraction = (1ul << 52) - 1;
    words bits = high << 32 >> 12 | (low >> 12 & 0xFFC00) | (ONE | 1 << 9);
    words shifted = (words)(2.0 - (lanes)bits) + (ONE - root_half);
    lanes m = (lanes)((shifted & fraction) + root_half);
    *minus_e = 3071.0 - (lanes)(shifted >> 52 << 41 | (words)splat(2048.0));
    *s = (m - 1.0) / (m + 1.0);
}

static inline lanes minus_logarithm(lanes minus_e, lanes s)
{
    static const double series[] = {
        0.14616449685043406, 0.15331721600556042, 0.18182889125261723, 0.2222221113479508,
        0.28571428625975487, 0.39999999999899505, 0.666666666666667, 2.0,
    };
    return minus_e * M_LN2 - s * HORNER(series, s * s);
}

/* The angle is -pi plus a whole number of right angles, and 1/2 + r more, where |r| < 1/2. */
static inline void turn(lanes radius, words low, lanes *first, lanes *second)
{
    /* cos(pi r / 2) and sin(pi r / 2) / r, over the root of 2, in r^2. */
    static const double cosine[] = {
        3.291791502603771e-07, -1.7819186532194025e-05, 0.0006500149443476654,
        -0.014752708706835612, 0.17937142921624885, -0.8723580249548468, 0.7071067811865475,
    }, sine[] = {
        3.983792781681386e-08, -2.544625117965686e-06, 0.00011344902567117628,
        -0.0033105000948264454, 0.05635119642914205, -0.45676559374971354, 1.1107207345395915,
    };
    const uint64_t sign = 1ul << 63;
    const words odd = low << 43 & sign, upper = ~low << 42 & sign;
    lanes r = (lanes)((low & 0xFFFFF) << 32 | (ONE | 1ul << 31)) - 1.5, square = r * r;
    lanes c = HORNER(cosine, square), s = (lanes)((words)r ^ odd) * HORNER(sine, square);
    *first = (lanes)((words)(radius * (c - s)) ^ upper ^ odd);
    *second = (lanes)((words)(radius * (c + s)) ^ upper);
}

typedef struct {
    words keys[10][2];
    long draw;
} source;

static inline void prepare(source *from, uint32_t key0, uint32_t key1, long draw)
{
    for (int round = 0; round < 10; round++, key0 += 0x9E3779B9u, key1 += 0xBB67AE85u)
        EACH_LANE from->keys[round][0][lane] = key0, from->keys[round][1][lane] = key1;
    from->draw = draw;
}

/* One counter serves the samples 4 quartet to 4 quartet + 3, whose rows these are. */
static __attribute__((noinline)) void draw_strip(const source *from, long quartet, long count,
    const double *variance, const uint64_t *ids, lanes four[4][STRIP])
{
    const long vectors = (count + LANES - 1) / LANES;
    words high[STRIP][2], low[STRIP][2];
    lanes radius[STRIP][2], s[STRIP][2];
#define PHILOX(size) \
    for (; done + size <= vectors; done += size) \
        philox(size, (const words *)ids + done, from->draw, quartet, from->keys, high + done, low + done)
    long done = 0;
    PHILOX(COUNTERS);
    PHILOX(1);
#define STAGE for (long v = 0; v < vectors; v++) UNROLLED(b, 2)
    STAGE split_uniform(high[v][b], low[v][b], &radius[v][b], &s[v][b]);
    STAGE radius[v][b] = 2.0 * ((const lanes *)variance)[v] * minus_logarithm(radius[v][b], s[v][b]);
    STAGE turn(lanes_sqrt(radius[v][b]), low[v][b], &four[2 * b][v], &four[2 * b + 1][v]);
}

#define EACH_STRIP(count) \
    for (long start = 0, length; (length = count - start < STRIP * LANES ? count - start : STRIP * LANES) > 0; \
         start += length)

/* out[i - first, j] is the normal of sample i, `draw` and ids[j], with variance[j]; its rows are
   `stride` apart. Both arrays are padded to a multiple of LANES. */
void normals(long key0, long key1, long first, long members, long draw, long count, long stride,
             const double *variance, const uint64_t *ids, double *out)
{
    source from;
    lanes four[4][STRIP];
    prepare(&from, key0, key1, draw);
    for (long quartet = first / 4; 4 * quartet < first + members; quartet++) EACH_STRIP(count) {
        draw_strip(&from, quartet, length, variance + start, ids + start, four);
        for (long k = 0, member = 4 * quartet - first; k < 4; k++, member++)
            if (member >= 0 && member < members)
                memcpy(out + member * stride + start, four[k], length * sizeof *out);
    }
}

/* The same in lanes. n: the key's two words, the first sample, the draw, the count, the variances,
   the ids. */
OPERATION(normals_in_lanes)
{
    const long first = n[2] + g->first, count = n[4];
    source from;
    lanes strip[TILES * LANES + 4][STRIP] __attribute__((aligned(64)));
    prepare(&from, n[0], n[1], n[3]);
    EACH_STRIP(count) {
        for (long k = 0; k < first % 4 + g->members; k += 4)
            draw_strip(&from, (first + k) / 4, length, (const double *)n[5] + start,
                       (const uint64_t *)n[6] + start, strip + k);
        EACH_TILE pack(block[0] + tile * count + start, (double *)strip[first % 4 + tile * LANES],
                       STRIP * LANES, length, g->members - tile * LANES);
    }
    return 0;
}
