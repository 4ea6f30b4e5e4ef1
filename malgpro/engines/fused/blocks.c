/* Operations on a block of paths. A slot holds one number of every path, and an operand is a list of slots. */
#define ROWS 8                     /* of LANES paths in a block */
#define VECTORS (ROWS * LANES / WIDTH)
#define CALLED static __attribute__((noinline))

/* The spare cache line keeps the slots of a long operand out of each other's cache sets. */
typedef vec v_slot[VECTORS + 2];
typedef narrow f_slot[ROWS + 2];
#define HALVES(slot) ((half *)(slot))

/* out = matrix · in, for an (m, k) matrix that the paths share. A tile of the result stays in the registers. */
#define PRODUCT(p, type, number, TILE) \
    CALLED void p##_product(p##_slot *restrict out, int out_step, const number *matrix, int down, int across, int m, int k, \
                            const p##_slot *in, const int *slots, int count) { \
        for (int top = 0; top < m; top += TILE) { \
            int64_t rows[TILE]; \
            EACH(i, TILE) rows[i] = top + i < m ? top + i : m - 1; \
            for (int g = 0; g < count; g += 2) { \
                type sums[TILE][2]; \
                EACH(i, TILE) EACH(h, 2) sums[i][h] = p##_splat(0); \
                const number *column = matrix; \
                for (int c = 0; c < k; c++, column += across) { \
                    const type first = in[slots[c]][g], second = in[slots[c]][g + 1]; \
                    EACH(i, TILE) sums[i][0] += column[rows[i] * down] * first, sums[i][1] += column[rows[i] * down] * second; \
                } \
                EACH(i, TILE) EACH(h, 2) out[rows[i] * out_step][g + h] = sums[i][h]; \
            } \
        } \
    }
PRODUCT(v, vec, double, 5) PRODUCT(f, narrow, float, 4)

/* The sums within each of four vectors. */
INLINE vec v_across(const vec x[4]) {
#ifdef __AVX__
    const vec low = __builtin_ia32_haddpd256(x[0], x[1]), high = __builtin_ia32_haddpd256(x[2], x[3]);
    return __builtin_ia32_vperm2f128_pd256(low, high, 0x20) + __builtin_ia32_vperm2f128_pd256(low, high, 0x31);
#else
    vec sums;
    EACH(i, 4) sums[i] = x[i][0] + x[i][1] + (x[i][2] + x[i][3]);
    return sums;
#endif
}

INLINE vec f_across(const narrow x[4]) {
#ifdef __AVX__
    const narrow all = __builtin_ia32_haddps256(__builtin_ia32_haddps256(x[0], x[1]), __builtin_ia32_haddps256(x[2], x[3]));
    return widen(HALVES(&all)[0] + HALVES(&all)[1]);
#else
    vec wide[4];
    EACH(i, 4) wide[i] = widen(HALVES(x + i)[0] + HALVES(x + i)[1]);
    return v_across(wide);
#endif
}

/* sums (m, n) += Σ left rightᵀ over the real paths. Only the vectors from `whole` on hold any padding. */
#define OUTER(p, type) \
    CALLED void p##_outer(double *restrict sums, const p##_slot *left, const int *lefts, int m, const p##_slot *right, \
                          const int *rights, int n, const type *real, int whole, int count) { \
        for (int top = 0; top < m; top += 2) \
            for (int start = 0; start < n; start += 4) { \
                const type *a[2], *b[4]; \
                type tile[2][4]; \
                EACH(i, 2) a[i] = left[lefts[top + i < m ? top + i : top]]; \
                EACH(c, 4) b[c] = right[rights[start + c < n ? start + c : start]]; \
                EACH(i, 2) EACH(c, 4) tile[i][c] = p##_splat(0); \
                for (int g = 0; g < whole; g++) EACH(i, 2) EACH(c, 4) tile[i][c] += a[i][g] * b[c][g]; \
                for (int g = whole; g < count; g++) EACH(i, 2) EACH(c, 4) tile[i][c] += a[i][g] * real[g] * b[c][g]; \
                EACH(i, 2) if (top + i < m) { \
                    const vec four = p##_across(tile[i]); \
                    double *into = sums + (int64_t)(top + i) * n + start; \
                    if (start + 4 <= n) *(vec *)into += four; \
                    else for (int c = 0; start + c < n; c++) into[c] += four[c]; \
                } \
            } \
    }
OUTER(v, vec) OUTER(f, narrow)

/* sums (size, LANES) += each slot's real paths, lane by lane. */
CALLED void v_total(double *restrict sums, const v_slot *in, const int *slots, int size, const vec *real, int count) {
    for (int i = 0; i < size; i++, sums += LANES) {
        vec lanes[2] = {0};
        for (int g = 0; g < count; g += 2) EACH(h, 2) lanes[h] += in[slots[i]][g + h] * real[g + h];
        EACH(h, 2) ((vec *)sums)[h] += lanes[h];
    }
}

CALLED void f_total(double *restrict sums, const f_slot *in, const int *slots, int size, const narrow *real, int count) {
    for (int i = 0; i < size; i++, sums += LANES) {
        narrow lanes = {0};
        for (int g = 0; g < count; g++) lanes += in[slots[i]][g] * real[g];
        EACH(h, 2) ((vec *)sums)[h] += widen(HALVES(&lanes)[h]);
    }
}
