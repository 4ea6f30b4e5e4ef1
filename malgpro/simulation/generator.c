/* The fast twin of generator.py, which explains the method. The two agree bit for bit. */
#include <stdint.h>
#include <string.h>

#define LANES 8
#define BLOCK 512 /* draws from one seeding */
#define ROWS 8    /* that are seeded together, to hide the latency of Philox */
#define PAIRS 32  /* between the two stages of Box–Muller, which each run best in a loop of their own */

typedef uint32_t words __attribute__((vector_size(4 * LANES)));
typedef int32_t integers __attribute__((vector_size(4 * LANES)));
typedef float floats __attribute__((vector_size(4 * LANES)));
#define FLOATS(x) __builtin_convertvector((integers)(x), floats)
#define QUARTIC(x, c0, c1, c2, c3, c4) (c0 + x * (c1 + x * (c2 + x * (c3 + x * c4))))

static void philox(uint32_t state[restrict 4][ROWS * LANES], int count, uint32_t block, uint32_t path, uint64_t stream,
                   uint64_t seed) {
    for (int i = 0; i < count; i++)
        state[0][i] = block, state[1][i] = path + i, state[2][i] = stream, state[3][i] = stream >> 32;
    uint32_t low = seed, high = seed >> 32;
    for (int round = 0; round < 10; round++, low += 0x9E3779B9u, high += 0xBB67AE85u)
        for (int i = 0; i < count; i++) {
            const uint64_t left = (uint64_t)state[0][i] * 0xD2511F53u, right = (uint64_t)state[2][i] * 0xCD9E8D57u;
            state[0][i] = right >> 32 ^ state[1][i] ^ low, state[1][i] = right;
            state[2][i] = left >> 32 ^ state[3][i] ^ high, state[3][i] = left;
        }
}

#define XOSHIRO(result, s) do { \
        const words shifted = s[1] << 9; \
        result = s[0] + s[3]; \
        s[2] ^= s[0], s[3] ^= s[1], s[1] ^= s[2], s[0] ^= s[3], s[2] ^= shifted, s[3] = s[3] << 11 | s[3] >> 21; \
    } while (0)

static void fill(float *restrict out, int draws, words *restrict state) {
    for (int start = 0; start < draws; start += 2 * PAIRS) {
        const int count = draws - start < 2 * PAIRS ? draws - start : 2 * PAIRS, pairs = (count + 1) / 2;
        floats ratios[PAIRS], logarithms[PAIRS];
        words angular[PAIRS];
        for (int i = 0; i < pairs; i++) {
            words radial;
            XOSHIRO(radial, state);
            XOSHIRO(angular[i], state);
            const integers bits = (integers)(FLOATS(radial >> 1) + 0.5f) - 0x4EB504F3;
            const floats mantissa = (floats)((bits & 0x7FFFFF) + 0x3F3504F3);
            ratios[i] = (mantissa - 1.0f) / (mantissa + 1.0f), logarithms[i] = FLOATS(bits >> 23) * -1.38629436f;
        }
        for (int i = 0; i < pairs; i++, out += 2 * LANES) {
            const floats s = ratios[i], q = s * s;
            floats radius = logarithms[i] + s * (-4.00000048f + q * (-1.33304381f + q * -0.825949371f));
            for (int lane = 0; lane < LANES; lane++) radius[lane] = __builtin_sqrtf(radius[lane]);
            radius = (floats)((words)radius ^ (angular[i] & 0x80000000u));
            const floats a = FLOATS(angular[i] << 1) * 0x1p-31f, b = a * a;
            const floats first = radius * QUARTIC(b, 0.99999994f, -1.23369825f, 0.253650755f, -0.0208106283f, 8.58190586e-4f);
            const floats second =
                radius * a * QUARTIC(b, 1.57079637f, -0.645963788f, 0.0796899274f, -0.00467415759f, 1.51678527e-4f);
            memcpy(out, &first, sizeof first);
            if (2 * i + 1 < count) memcpy(out + LANES, &second, sizeof second);
        }
    }
}

void normals(float *out, int64_t first_row, int64_t rows, int64_t draws, uint64_t seed, uint64_t stream) {
    for (int64_t first = 0; first < rows; first += ROWS)
        for (int64_t start = 0; start < draws; start += BLOCK) {
            const int count = rows - first < ROWS ? rows - first : ROWS;
            uint32_t seeded[4][ROWS * LANES];
            philox(seeded, count * LANES, start / BLOCK, (first_row + first) * LANES, stream, seed);
            for (int row = 0; row < count; row++) {
                words state[4];
                for (int i = 0; i < 4; i++) memcpy(state + i, seeded[i] + row * LANES, sizeof(words));
                fill(out + ((first + row) * draws + start) * LANES, draws - start < BLOCK ? draws - start : BLOCK, state);
            }
        }
}
