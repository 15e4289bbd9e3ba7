/* Normal numbers as a function of a key and a counter. Follows lanes.c. */

typedef uint64_t words __attribute__((vector_size(8 * LANES), aligned(8)));
#define LOW 0xffffffffu

UNARY(log)
UNARY(sqrt)
UNARY(sin)
UNARY(cos)

/* Philox4x32-10 of Salmon, Moraes, Dror and Shaw (2011), one 32-bit word to a lane. */
static inline void philox(words c[4], uint32_t key0, uint32_t key1)
{
    for (int round = 0; round < 10; round++, key0 += 0x9E3779B9u, key1 += 0xBB67AE85u) {
        words p = (c[0] & LOW) * 0xD2511F53u, q = (c[2] & LOW) * 0xCD9E8D57u;
        c[0] = (q >> 32) ^ c[1] ^ (uint64_t)key0;
        c[1] = q & LOW;
        c[2] = (p >> 32) ^ c[3] ^ (uint64_t)key1;
        c[3] = p & LOW;
    }
}

/* A number in (0, 1] from 52 random bits. */
static inline lanes uniform(words high, words low)
{
    return 2.0 - (lanes)((high << 20) | (low >> 12) | 0x3FF0000000000000u);
}

/* out[i - first, j] is the normal of sample i, `draw` and ids[j]. By Box and Muller's method, one
   counter serves samples 2k and 2k + 1. `ids` is padded to whole lanes. */
void normals(long key0, long key1, long first, long members, long draw, long count,
             const uint64_t *ids, double *out)
{
    for (long pair = first / 2; 2 * pair < first + members; pair++)
        for (long j = 0; j < count; j += LANES) {
            words zero = {0};
            words c[4] = {*(const words *)(ids + j), zero + (uint64_t)draw, zero + (uint64_t)pair, zero};
            philox(c, key0, key1);
            lanes radius = lanes_sqrt(-2.0 * lanes_log(uniform(c[0], c[1])));
            lanes angle = 2.0 * M_PI * (uniform(c[2], c[3]) - 0.5);
            lanes both[2] = {radius * lanes_cos(angle), radius * lanes_sin(angle)};
            for (long half = 0; half < 2; half++) {
                long member = 2 * pair + half - first;
                if (member < 0 || member >= members) continue;
                if (j + LANES <= count) *(lanes *)(out + member * count + j) = both[half];
                else memcpy(out + member * count + j, &both[half], (count - j) * sizeof(double));
            }
        }
}
