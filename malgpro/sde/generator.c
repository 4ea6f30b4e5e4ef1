/* The fast twin of generator.py, which explains the method. */
#include <stdint.h>
#include <string.h>

#define LANES 8
#define BLOCK 512 /* draws from one seeding */
#define ROWS 8    /* that are seeded in one loop, to hide the latency of Philox */
#define LAG 4     /* pairs between the two stages of Box–Muller, so that neither waits for the other */

typedef uint32_t words __attribute__((vector_size(4 * LANES)));
typedef int32_t integers __attribute__((vector_size(4 * LANES)));
typedef uint64_t longs __attribute__((vector_size(4 * LANES)));
typedef float floats __attribute__((vector_size(4 * LANES)));
typedef double doubles __attribute__((vector_size(8 * LANES)));
#define FLOATS(x) __builtin_convertvector((integers)(x), floats)
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 10")
#define ALL(c) (c - (floats){0})

#if defined(__AVX2__) && defined(__FMA__)
#define TIMES(word, factor) ((longs)__builtin_ia32_pmuludq256((integers)(word), (integers)(factor + (longs){0})))
#define FUSED __builtin_ia32_vfmaddps256
#else
#define TIMES(word, factor) (((word) & 0xFFFFFFFFu) * factor)
#define WIDE(x) __builtin_convertvector(x, doubles)
#define FUSED(a, b, c) __builtin_convertvector(WIDE(a) * WIDE(b) + WIDE(c), floats)
#endif
#define QUADRATIC(x, c0, c1, rest) FUSED(x, FUSED(x, rest, ALL(c1)), ALL(c0))
#define QUARTIC(x, c0, c1, c2, c3, c4) QUADRATIC(x, c0, c1, QUADRATIC(x, c2, c3, ALL(c4)))

/* The even lanes and then the odd ones, each word in the low half of 64 bits, where its product has room. */
static void philox(words state[restrict 4], uint32_t block, uint32_t path, uint64_t stream, uint64_t seed) {
    longs a[2], b[2], c[2], d[2];
    const longs zero = {0}, even = {0, 2, 4, 6};
    UNROLLED for (int i = 0; i < 2; i++) a[i] = zero + block, b[i] = even + path + i, c[i] = zero + stream, d[i] = c[i] >> 32;
    uint32_t low = seed, high = seed >> 32;
    UNROLLED for (int round = 0; round < 10; round++, low += 0x9E3779B9u, high += 0xBB67AE85u)
        UNROLLED for (int i = 0; i < 2; i++) {
            const longs left = TIMES(a[i], 0xD2511F53u), right = TIMES(c[i], 0xCD9E8D57u);
            a[i] = right >> 32 ^ b[i] ^ low, b[i] = right, c[i] = left >> 32 ^ d[i] ^ high, d[i] = left;
        }
#define JOINED(x) (words)(x[0] & 0xFFFFFFFFu | x[1] << 32)
    state[0] = JOINED(a), state[1] = JOINED(b), state[2] = JOINED(c), state[3] = JOINED(d);
}

#define XOSHIRO(result, s) do { \
        const words shifted = s[1] << 9; \
        result = s[0] + s[3]; \
        s[2] ^= s[0], s[3] ^= s[1], s[1] ^= s[2], s[0] ^= s[3], s[2] ^= shifted, s[3] = s[3] << 11 | s[3] >> 21; \
    } while (0)

typedef struct { floats square; words angular; } Polar;

INLINE void draw_polar(Polar *restrict polar, words *restrict state) {
    words radial;
    XOSHIRO(radial, state);
    XOSHIRO(polar->angular, state);
    const integers bits = (integers)(FLOATS(radial >> 1) + 0.5f) - 0x4EB504F3;
    const floats mantissa = (floats)((bits & 0x7FFFFF) + 0x3F3504F3);
    const floats s = (mantissa - 1.0f) / (mantissa + 1.0f), q = s * s;
    polar->square = FUSED(s, QUADRATIC(q, -4.00000048f, -1.33304381f, ALL(-0.825949371f)), FLOATS(bits >> 23) * -1.38629436f);
}

INLINE void write_pair(float *restrict out, const Polar *polar, int both) {
    floats radius = polar->square;
    for (int lane = 0; lane < LANES; lane++) radius[lane] = __builtin_sqrtf(radius[lane]);
    radius = (floats)((words)radius ^ (polar->angular & 0x80000000u));
    const floats a = FLOATS(polar->angular << 1) * 0x1p-31f, b = a * a;
    const floats first = radius * QUARTIC(b, 0.99999994f, -1.23369825f, 0.253650755f, -0.0208106283f, 8.58190586e-4f);
    const floats second = radius * a * QUARTIC(b, 1.57079637f, -0.645963788f, 0.0796899274f, -0.00467415759f, 1.51678527e-4f);
    memcpy(out, &first, sizeof first);
    if (both) memcpy(out + LANES, &second, sizeof second);
}

static void fill(float *restrict out, int64_t draws, const words *seeded) {
    words state[4] = {seeded[0], seeded[1], seeded[2], seeded[3]};
    Polar polars[BLOCK / 2 + LAG];
    int64_t i = 0;
    for (; i < LAG; i++) draw_polar(polars + i, state);
    for (i = 0; 2 * (i + LAG) < draws; i++) draw_polar(polars + i + LAG, state), write_pair(out + 2 * i * LANES, polars + i, 1);
    for (; 2 * i < draws; i++) write_pair(out + 2 * i * LANES, polars + i, 2 * i + 1 < draws);
}

void normals(float *out, int64_t first_row, int64_t rows, int64_t draws, uint64_t seed, uint64_t stream) {
    for (int64_t first = 0; first < rows; first += ROWS)
        for (int64_t start = 0; start < draws; start += BLOCK) {
            const int count = rows - first < ROWS ? rows - first : ROWS;
            words seeded[ROWS][4];
            for (int row = 0; row < count; row++) philox(seeded[row], start / BLOCK, (first_row + first + row) * LANES, stream, seed);
            for (int row = 0; row < count; row++)
                fill(out + ((first + row) * draws + start) * LANES, draws - start < BLOCK ? draws - start : BLOCK, seeded[row]);
        }
}

/* normals (rows, steps, d) += basisᵀ (wanted − basis normals), with `wanted` (rows, modes, d) and basis (modes, steps). */
#define TILE 8 /* sums that stay in the registers */
typedef float loose __attribute__((vector_size(4 * LANES), aligned(4)));

void impose(loose *normals, loose *wanted, const float *basis, int64_t rows, int64_t steps, int64_t d, int64_t modes) {
    for (int64_t column = 0; column < rows * d; column++) {
        loose *z = normals + column / d * steps * d + column % d, *gap = wanted + column / d * modes * d + column % d;
        for (int pass = 0; pass < 2; pass++) { /* The gap in each mode, and then its share of each step. */
            loose *out = pass ? z : gap;
            const loose *in = pass ? gap : z;
            const int64_t outs = pass ? steps : modes, ins = pass ? modes : steps, down = pass ? 1 : steps, across = pass ? steps : 1;
            for (int64_t top = 0; top < outs; top += TILE) {
                floats sums[TILE] = {0};
                const float *entries[TILE];
                UNROLLED for (int i = 0; i < TILE; i++) entries[i] = basis + (top + i < outs ? top + i : top) * down;
                for (int64_t c = 0; c < ins; c++)
                    UNROLLED for (int i = 0; i < TILE; i++) sums[i] = FUSED(ALL(entries[i][c * across]), in[c * d], sums[i]);
                UNROLLED for (int i = 0; i < TILE; i++) if (top + i < outs) out[(top + i) * d] += pass ? sums[i] : -sums[i];
            }
        }
    }
}
