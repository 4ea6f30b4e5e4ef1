/* The fast twin of philox.py, which explains the method. The two agree bit for bit. */
#include <stdint.h>
#include <string.h>

#define LANES 8
#define BATCH 8 /* counters per lane in flight, to hide the latency of the rounds */
#define WIDTH (LANES * BATCH)

static inline float as_float(uint32_t bits) { float x; memcpy(&x, &bits, 4); return x; }
static inline uint32_t as_bits(float x) { uint32_t bits; memcpy(&bits, &x, 4); return bits; }

static inline void box_muller(const uint32_t *restrict radial, const uint32_t *restrict angular,
                              float *restrict first, float *restrict second) {
    for (int i = 0; i < WIDTH; i++) {
        uint32_t bits = as_bits((float)(int32_t)(radial[i] >> 1) + 0.5f) + 0x004afb0du;
        float exponent = (float)((int32_t)(bits >> 23) - 158);
        float mantissa = as_float((bits & 0x007fffffu) + 0x3f3504f3u);
        float s = (mantissa - 1.0f) / (mantissa + 1.0f), q = s * s;
        float series = 2.0f + q * (0.6666667f + q * (0.4f + q * (0.2857143f + q * 0.22222222f)));
        float radius = __builtin_sqrtf(-2.0f * (exponent * 0.6931472f + s * series));
        float a = ((float)(int32_t)(angular[i] >> 2) - 536870912.0f) * 1.4629181e-9f, b = a * a;
        float sine = a * (1.0f + b * (-0.16666667f + b * (0.008333334f + b * (-0.0001984127f + b * 2.7557319e-6f))));
        float cosine = 1.0f + b * (-0.5f + b * (0.041666668f + b * (-0.0013888889f + b * 2.4801588e-5f)));
        uint32_t sign = angular[i] << 31;
        first[i] = as_float(as_bits(radius * (angular[i] & 2 ? sine : cosine)) ^ sign);
        second[i] = as_float(as_bits(radius * (angular[i] & 2 ? cosine : sine)) ^ sign);
    }
}

/* Compilers do not find the widening multiply, and <immintrin.h> would double the time to compile. */
#if defined(__AVX512F__)
typedef uint32_t word __attribute__((vector_size(64), aligned(4), may_alias));
typedef uint64_t pair __attribute__((vector_size(64)));
static inline pair widening(pair x, uint32_t factor) {
    pair product;
    __asm__("vpmuludq %2, %1, %0" : "=v"(product) : "v"(x), "v"((pair){0} + factor));
    return product;
}
static inline void multiply(word x, uint32_t factor, word *high, word *low) {
    *high = (word)(widening((pair)x, factor) >> 32 | (widening((pair)x >> 32, factor) & 0xFFFFFFFF00000000u));
    *low = x * factor;
}
#else
typedef uint32_t word;
static inline void multiply(word x, uint32_t factor, word *high, word *low) {
    *high = (uint32_t)((uint64_t)x * factor >> 32);
    *low = x * factor;
}
#endif

static inline void philox(uint32_t words[4][WIDTH], uint32_t key0, uint32_t key1) {
    word *restrict a = (word *)words[0], *restrict b = (word *)words[1];
    word *restrict c = (word *)words[2], *restrict d = (word *)words[3];
    for (int round = 0; round < 10; round++, key0 += 0x9E3779B9u, key1 += 0xBB67AE85u)
        for (int i = 0; i < (int)(sizeof words[0] / sizeof(word)); i++) {
            word left_high, left_low, right_high, right_low;
            multiply(a[i], 0xD2511F53u, &left_high, &left_low);
            multiply(c[i], 0xCD9E8D57u, &right_high, &right_low);
            a[i] = right_high ^ b[i] ^ key0, b[i] = right_low;
            c[i] = left_high ^ d[i] ^ key1, d[i] = left_low;
        }
}

void normals(float *out, int64_t first_row, int64_t rows, int64_t draws, uint64_t seed, uint64_t stream) {
    for (int64_t row = 0; row < rows; row++)
        for (int64_t start = 0; start < draws; start += 4 * BATCH) {
            uint32_t words[4][WIDTH];
            float values[4][WIDTH];
            for (int i = 0; i < WIDTH; i++) {
                words[0][i] = (uint32_t)(start / 4) + i / LANES;
                words[1][i] = (uint32_t)((first_row + row) * LANES) + i % LANES;
                words[2][i] = (uint32_t)stream;
                words[3][i] = (uint32_t)(stream >> 32);
            }
            philox(words, (uint32_t)seed, (uint32_t)(seed >> 32));
            box_muller(words[0], words[1], values[0], values[1]);
            box_muller(words[2], words[3], values[2], values[3]);
            const int count = draws - start < 4 * BATCH ? draws - start : 4 * BATCH;
#pragma GCC unroll 32
            for (int i = 0; i < 4 * BATCH; i++)
                if (i < count)
                    memcpy(out + (row * draws + start + i) * LANES, values[i % 4] + i / 4 * LANES, 4 * LANES);
        }
}
