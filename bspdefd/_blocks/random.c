/* Normal numbers as a function of a key and a counter. Follows lanes.c. */

typedef uint64_t words __attribute__((vector_size(8 * LANES), aligned(8)));
#define LOW 0xffffffffu

UNARY(log)
UNARY(sqrt)

/* cos and sin of twice x, for |x| <= pi/2, where these Taylor series reach rounding error. */
static inline void turn(lanes x, lanes *cosine, lanes *sine)
{
    lanes square = x * x, c = splat(1.0), s = splat(1.0);
    _Pragma("GCC unroll 10") for (int k = 20; k > 0; k -= 2) {
        c = 1.0 - square * (1.0 / (k * (k - 1))) * c;
        s = 1.0 - square * (1.0 / (k * (k + 1))) * s;
    }
    s *= x;
    *cosine = (c - s) * (c + s);
    *sine = 2.0 * s * c;
}

/* The full product of the low 32 bits. GCC does not find the one instruction that does it. */
#ifdef __AVX512F__
#include <immintrin.h>
static inline words product(words a, uint32_t b) { return (words)_mm512_mul_epu32((__m512i)a, _mm512_set1_epi64(b)); }
#else
static inline words product(words a, uint32_t b) { return (a & LOW) * b; }
#endif

/* Philox4x32-10 of Salmon, Moraes, Dror and Shaw (2011). A word is the low half of its lane. */
static inline __attribute__((always_inline)) void philox(const int batch, words c[4][batch],
                                                         uint32_t key0, uint32_t key1)
{
    for (int round = 0; round < 10; round++, key0 += 0x9E3779B9u, key1 += 0xBB67AE85u)
        _Pragma("GCC unroll 4") for (int b = 0; b < batch; b++) {
            words p = product(c[0][b], 0xD2511F53u), q = product(c[2][b], 0xCD9E8D57u);
            c[0][b] = (q >> 32) ^ c[1][b] ^ (uint64_t)key0;
            c[1][b] = q;
            c[2][b] = (p >> 32) ^ c[3][b] ^ (uint64_t)key1;
            c[3][b] = p;
        }
}

/* A number in (0, 1] from 52 random bits. */
static inline lanes uniform(words high, words low)
{
    return 2.0 - (lanes)(((high & LOW) << 20) | ((low & LOW) >> 12) | 0x3FF0000000000000u);
}

/* out[i - first, j] is the normal of sample i, `draw` and ids[j]. By Box and Muller's method, one
   counter serves samples 2k and 2k + 1. `ids` is padded to a multiple of 32. */
void normals(long key0, long key1, long first, long members, long draw, long count,
             const uint64_t *ids, double *out)
{
    /* In stages over a batch, so that the long chains of its lanes overlap. */
    enum { BATCH = 4 };
    for (long pair = first / 2; 2 * pair < first + members; pair++)
        for (long start = 0; start < count; start += BATCH * LANES) {
            words zero = {0}, c[4][BATCH];
            lanes radius[BATCH], both[2][BATCH];
            for (int b = 0; b < BATCH; b++) {
                c[0][b] = ((const words *)(ids + start))[b];
                c[1][b] = zero + (uint64_t)draw;
                c[2][b] = zero + (uint64_t)pair;
                c[3][b] = zero;
            }
            philox(BATCH, c, key0, key1);
            for (int b = 0; b < BATCH; b++) radius[b] = -2.0 * lanes_log(uniform(c[0][b], c[1][b]));
            for (int b = 0; b < BATCH; b++) radius[b] = lanes_sqrt(radius[b]);
            for (int b = 0; b < BATCH; b++) {
                turn(M_PI * (uniform(c[2][b], c[3][b]) - 0.5), &both[0][b], &both[1][b]);
                both[0][b] *= radius[b];
                both[1][b] *= radius[b];
            }
            for (long half = 0; half < 2; half++) {
                long member = 2 * pair + half - first;
                if (member < 0 || member >= members) continue;
                double *to = out + member * count + start;
                if (start + BATCH * LANES <= count) memcpy(to, both[half], sizeof both[half]);
                else memcpy(to, both[half], (count - start) * sizeof(double));
            }
        }
}
