/* Normal numbers as a function of a key and a counter. Follows maths.c. */

typedef uint64_t words __attribute__((vector_size(8 * LANES), aligned(8)));
#define LOW 0xffffffffu
#define ONE 0x3FF0000000000000u
/* Vectors that go through each stage together, so that their long chains overlap. */
#define BATCH 4
#define EACH_VECTOR _Pragma("GCC unroll 4") for (int b = 0; b < BATCH; b++)

UNARY(log)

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

/* Philox4x32-10 of Salmon, Moraes, Dror and Shaw (2011). A word is the low half of its lane. */
static inline __attribute__((always_inline)) void philox(words c[4][BATCH], uint32_t key0,
                                                         uint32_t key1)
{
    for (int round = 0; round < 10; round++, key0 += 0x9E3779B9u, key1 += 0xBB67AE85u)
        EACH_VECTOR {
            words p = product(c[0][b], 0xD2511F53u), q = product(c[2][b], 0xCD9E8D57u);
            c[0][b] = (q >> 32) ^ c[1][b] ^ (uint64_t)key0;
            c[1][b] = q;
            c[2][b] = (p >> 32) ^ c[3][b] ^ (uint64_t)key1;
            c[3][b] = p;
        }
}

/* Box and Muller's two normals from 64 bits: 42 for the radius, and 22 for the angle. */
static inline __attribute__((always_inline)) void box_muller(const words *high, const words *low,
                                                             const lanes *variance,
                                                             lanes both[2][BATCH])
{
    lanes logarithm[BATCH];
    EACH_VECTOR {
        words bits = (high[b] & LOW) << 20 | (low[b] & LOW) >> 22 << 10;
        logarithm[b] = lanes_log(2.0 - (lanes)(bits | ONE | 1 << 9));
    }
    EACH_VECTOR {
        lanes radius = lanes_sqrt(-2.0 * variance[b] * logarithm[b]);
        lanes half = M_PI * ((lanes)((low[b] & 0x3FFFFF) << 30 | ONE | 1 << 29) - 1.5);
        lanes s = near_sine(half), c = near_sine(M_PI_2 - lanes_fabs(half));
        both[0][b] = radius * (c * c - s * s);
        both[1][b] = radius * (2.0 * s * c);
    }
}

/* out[i - first, j] is the normal of sample i, `draw` and ids[j], with variance[j]; its rows are
   `stride` apart. One counter serves the samples 4k to 4k + 3. Both arrays are padded to a multiple
   of LANES. */
void normals(long key0, long key1, long first, long members, long draw, long count, long stride,
             const double *variance, const uint64_t *ids, double *out)
{
    const long end = (first + members + 3) / 4;
    for (long next = first / 4, at = 0; next < end && count;) {
        words zero = {0}, c[4][BATCH];
        lanes four[4][BATCH], variances[BATCH];
        long quartet[BATCH], start[BATCH];
        EACH_VECTOR {
            quartet[b] = next, start[b] = at;
            if ((at += LANES) >= count) at = 0, next++;
            variances[b] = *(const lanes *)(variance + start[b]);
            c[0][b] = *(const words *)(ids + start[b]);
            c[1][b] = zero + (uint64_t)draw;
            c[2][b] = zero + (uint64_t)quartet[b];
            c[3][b] = zero;
        }
        philox(c, key0, key1);
        box_muller(c[0], c[1], variances, four);
        box_muller(c[2], c[3], variances, four + 2);
        EACH_VECTOR for (long k = 0; k < 4; k++) {
            long member = 4 * quartet[b] + k - first;
            if (member < 0 || member >= members) continue;
            double *to = out + member * stride + start[b];
            if (start[b] + LANES <= stride) *(lanes *)to = four[k][b];
            else memcpy(to, &four[k][b], (count - start[b]) * sizeof(double));
        }
    }
}

/* The same in lanes. n: the key's two words, the first sample, the draw, the count, the variances,
   the ids. */
OPERATION(normals_in_lanes)
{
    enum { STRIP = 8 * LANES };
    double strip[TILES * LANES][STRIP] __attribute__((aligned(64)));
    for (long start = 0, count = n[4]; start < count; start += STRIP) {
        long length = count - start < STRIP ? count - start : STRIP;
        normals(n[0], n[1], n[2] + g->first, g->members, n[3], length, STRIP,
                (const double *)n[5] + start, (const uint64_t *)n[6] + start, strip[0]);
        EACH_TILE pack(block[0] + tile * count + start, strip[tile * LANES], STRIP, length,
                       g->members - tile * LANES);
    }
    return 0;
}
