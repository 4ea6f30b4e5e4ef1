/* Operations on a block of paths. They take longer to compile than most kernels, so all kernels share a library of
   them for each precision. */

/* out = matrix · in, for an (m, k) matrix that the paths share. A tile of the result stays in the registers. */
#define PRODUCT(p, type, number, HIGH, LONG) \
    INLINE void p##_tile(const int high, p##_slot *restrict out, int out_step, const number *matrix, int down, int across, \
                         int k, const p##_slot *in, const int *slots, int count) { \
        for (int g = 0; g < count; g += LONG) { \
            type sums[HIGH][LONG]; \
            EACH(i, high) EACH(h, LONG) sums[i][h] = p##_splat(0); \
            const number *column = matrix; \
            for (int c = 0; c < k; c++, column += across) { \
                type x[LONG]; \
                EACH(h, LONG) x[h] = in[slots[c]][g + h]; \
                EACH(i, high) EACH(h, LONG) sums[i][h] += column[(int64_t)i * down] * x[h]; \
            } \
            EACH(i, high) EACH(h, LONG) out[i * out_step][g + h] = sums[i][h]; \
        } \
    } \
    void p##_product(p##_slot *restrict out, int out_step, const number *matrix, int down, int across, int m, int k, \
                     const p##_slot *in, const int *slots, int count) { \
        int64_t top = 0; \
        for (; top + HIGH <= m; top += HIGH) \
            p##_tile(HIGH, out + top * out_step, out_step, matrix + top * down, down, across, k, in, slots, count); \
        for (; top < m; top++) \
            p##_tile(1, out + top * out_step, out_step, matrix + top * down, down, across, k, in, slots, count); \
    }

/* The sums of neighbours, first in a and then in b. */
#ifdef __clang__
#define PICK(p, a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define PICK(p, a, b, ...) __builtin_shuffle(a, b, (p##_bits){__VA_ARGS__})
#endif
INLINE vec v_fold(vec a, vec b) { return PICK(v, a, b, EVERY_SECOND(0)) + PICK(v, a, b, EVERY_SECOND(1)); }
INLINE narrow f_fold(narrow a, narrow b) {
    return PICK(f, a, b, EVERY_SECOND(0), EVERY_SECOND(2 * WIDTH)) + PICK(f, a, b, EVERY_SECOND(1), EVERY_SECOND(2 * WIDTH + 1));
}

/* sums (m, n) += Σ left rightᵀ over the real paths. What lies in a slot beyond them may be anything. */
#define OUTER(p, type, number, HIGH) \
    void p##_outer(double *restrict sums, const p##_slot *left, const int *lefts, int m, const p##_slot *right, \
                   const int *rights, int n, const type *real, int paths) { \
        enum { SIZE = sizeof(type) / sizeof(number) }; \
        const int whole = paths / SIZE; \
        for (int top = 0; top < m; top += HIGH) \
            for (int start = 0; start < n; start += 4) { \
                const type *a[HIGH], *b[4]; \
                type tile[4 * HIGH]; \
                EACH(i, HIGH) a[i] = left[lefts[top + i < m ? top + i : top]]; \
                EACH(c, 4) b[c] = right[rights[start + c < n ? start + c : start]]; \
                EACH(i, 4 * HIGH) tile[i] = p##_splat(0); \
                for (int g = 0; g < whole; g++) EACH(i, 4 * HIGH) tile[i] += a[i / 4][g] * b[i % 4][g]; \
                if (paths % SIZE) \
                    EACH(i, 4 * HIGH) tile[i] += p##_where(real[whole], a[i / 4][whole] * b[i % 4][whole], p##_splat(0)); \
                EACH(level, __builtin_ctz(SIZE)) EACH(i, 2 * HIGH >> level) tile[i] = p##_fold(tile[2 * i], tile[2 * i + 1]); \
                type totals[4 * HIGH / SIZE]; \
                EACH(i, 4 * HIGH / SIZE) totals[i] = tile[i]; \
                EACH(i, HIGH) if (top + i < m) { \
                    double *into = sums + (int64_t)(top + i) * n + start; \
                    const p##_four four = ((p##_four *)totals)[i]; \
                    if (start + 4 <= n) *(v_four *)into += __builtin_convertvector(four, v_four); \
                    else for (int c = 0; start + c < n; c++) into[c] += four[c]; \
                } \
            } \
    }
typedef double v_four __attribute__((vector_size(32), aligned(8), may_alias));
typedef float f_four __attribute__((vector_size(16), aligned(4), may_alias));

/* A total is: sums (size, LANES) += each slot's real paths, lane by lane. */
#ifdef PRECISION_v
v_Product v_product; v_Outer v_outer; v_Total v_total;
PRODUCT(v, vec, double, 5, 2) OUTER(v, vec, double, WIDTH / 2)

void v_total(double *restrict sums, const v_slot *in, const int *slots, int size, const vec *real, int paths) {
    for (int i = 0; i < size; i++, sums += LANES) {
        vec lanes[PER_ROW] = {0};
        for (int g = 0; g * WIDTH < paths; g += PER_ROW) EACH(h, PER_ROW) lanes[h] += in[slots[i]][g + h] * real[g + h];
        EACH(h, PER_ROW) ((vec *)sums)[h] += lanes[h];
    }
}
#else
f_Product f_product; f_Outer f_outer; f_Total f_total;
PRODUCT(f, narrow, float, 4, WIDTH / 2) OUTER(f, narrow, float, WIDTH / 2)

void f_total(double *restrict sums, const f_slot *in, const int *slots, int size, const narrow *real, int paths) {
    for (int i = 0; i < size; i++, sums += LANES) {
        narrow lanes = {0};
        for (int g = 0; g * 2 * WIDTH < paths; g++) lanes += f_where(real[g], in[slots[i]][g], f_splat(0));
        EACH(h, 2) ((vec *)sums)[h % PER_ROW] += widen(HALVES(&lanes)[h]);
    }
}
#endif
