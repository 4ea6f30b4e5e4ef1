/* The fast twin of philox.py, which explains the method. The two agree bit for bit. */
#include <stdint.h>
#include <string.h>

#define LANES 8
#define BLOCK 32 /* counters between the two stages, which each run best in a loop of their own */

/* A word lies in the low half of 64 bits, where the widening multiply wants it. The high half is never read.
   Compilers do not find that instruction, and <immintrin.h> would double the time to compile. */
#if defined(__AVX512F__)
#define WIDTH 8
#elif defined(__AVX2__)
#define WIDTH 4
#else
#define WIDTH 1
#endif
#define TURNS 4 /* vectors in flight, to hide the latency of the rounds */
typedef uint64_t word __attribute__((vector_size(8 * WIDTH)));
typedef uint32_t packed __attribute__((vector_size(4 * WIDTH), aligned(4), may_alias));
#define UNROLL _Pragma("GCC unroll 16")

static inline word widening(word x, uint32_t factor) {
#if WIDTH > 1
    word product;
    __asm__("vpmuludq %2, %1, %0" : "=v"(product) : "v"(x), "v"((word){0} + factor));
    return product;
#else
    return (x & 0xFFFFFFFFu) * factor;
#endif
}

static inline void philox(uint32_t *radial, uint32_t *angular, int counters, uint64_t first, word path, uint64_t stream,
                          const word *keys) {
    for (int start = 0; start < counters * LANES; start += TURNS * WIDTH) {
        word a[TURNS], b[TURNS], c[TURNS], d[TURNS];
        UNROLL for (int i = 0; i < TURNS; i++) {
            a[i] = (word){0} + (first + (start + i * WIDTH) / LANES), b[i] = path + (start + i * WIDTH) % LANES;
            c[i] = (word){0} + stream, d[i] = c[i] >> 32;
        }
        UNROLL for (int round = 0; round < 10; round++)
            UNROLL for (int i = 0; i < TURNS; i++) {
                const word left = widening(a[i], 0xD2511F53u), right = widening(c[i], 0xCD9E8D57u);
                a[i] = right >> 32 ^ b[i] ^ keys[2 * round], b[i] = right;
                c[i] = left >> 32 ^ d[i] ^ keys[2 * round + 1], d[i] = left;
            }
        UNROLL for (int i = 0; i < TURNS; i++) {
            const int at = (start + i * WIDTH) / LANES * 2 * LANES + (start + i * WIDTH) % LANES;
            *(packed *)(radial + at) = __builtin_convertvector(a[i], packed);
            *(packed *)(angular + at) = __builtin_convertvector(b[i], packed);
            *(packed *)(radial + at + LANES) = __builtin_convertvector(c[i], packed);
            *(packed *)(angular + at + LANES) = __builtin_convertvector(d[i], packed);
        }
    }
}

static inline float as_float(uint32_t bits) { float x; memcpy(&x, &bits, 4); return x; }
static inline uint32_t as_bits(float x) { uint32_t bits; memcpy(&bits, &x, 4); return bits; }

static inline void box_muller(const uint32_t *restrict radial, const uint32_t *restrict angular,
                              float *restrict first, float *restrict second, int count) {
    for (int i = 0; i < count; i++) {
        uint32_t bits = as_bits((float)(int32_t)(radial[i] >> 1) + 0.5f) + 0x004afb0du;
        second[i] = (float)((int32_t)(bits >> 23) - 158) * 0.6931472f;
        float mantissa = as_float((bits & 0x007fffffu) + 0x3f3504f3u);
        first[i] = (mantissa - 1.0f) / (mantissa + 1.0f);
    }
    for (int i = 0; i < count; i++) {
        float s = first[i], q = s * s;
        float series = 2.0f + q * (0.6666667f + q * (0.4f + q * (0.2857143f + q * 0.22222222f)));
        first[i] = -2.0f * (second[i] + s * series);
    }
    for (int i = 0; i < count; i++) {
        float radius = as_float(as_bits(__builtin_sqrtf(first[i])) ^ angular[i] << 31);
        float a = ((float)(int32_t)(angular[i] >> 2) - 536870912.0f) * 1.4629181e-9f, b = a * a;
        float sine = a * (1.0f + b * (-0.16666667f + b * (0.008333334f + b * (-0.0001984127f + b * 2.7557319e-6f))));
        float cosine = 1.0f + b * (-0.5f + b * (0.041666668f + b * (-0.0013888889f + b * 2.4801588e-5f)));
        first[i] = radius * (angular[i] & 2 ? sine : cosine);
        second[i] = radius * (angular[i] & 2 ? cosine : sine);
    }
}

void normals(float *out, int64_t first_row, int64_t rows, int64_t draws, uint64_t seed, uint64_t stream) {
    word keys[20], lanes;
    for (int i = 0; i < 20; i++)
        keys[i] = (word){0} + (i % 2 ? (seed >> 32) + i / 2 * 0xBB67AE85u : seed + i / 2 * 0x9E3779B9u);
    for (int i = 0; i < WIDTH; i++) lanes[i] = i;
    for (int64_t row = first_row; row < first_row + rows; row++)
        for (int64_t start = 0; start < draws; start += 4 * BLOCK) {
            _Alignas(64) uint32_t words[2][2 * BLOCK * LANES];
            _Alignas(64) float values[2][2 * BLOCK * LANES];
            const int count = draws - start < 4 * BLOCK ? draws - start : 4 * BLOCK, counters = (count + 3) / 4;
            philox(words[0], words[1], counters, start / 4, lanes + (uint64_t)row * LANES, stream, keys);
            box_muller(words[0], words[1], values[0], values[1], 2 * counters * LANES);
#pragma GCC unroll 4
            for (unsigned i = 0; i < count; i++, out += LANES) memcpy(out, values[i % 2] + i / 2 * LANES, 4 * LANES);
        }
}
