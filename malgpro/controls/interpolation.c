/* As `interpolation.py` does it in PyTorch. */
#include <stdint.h>

typedef struct {
    int64_t cells, width, stride;
    const double *breaks, *origins, *polynomials; /* (cells − 1), (cells), (cells, width, width) */
    const int64_t *firsts, *guesses;
    int64_t buckets, reach; /* A point's cell is among the `reach` from its bucket's guess on. */
    double low, density;
} Axis;

enum { BLOCK = 64 };

/* One search waits on each of its loads, and paths are too scattered for a branch to be guessed. So the searches of a
   block advance together, with no branch. */
static void locate(const Axis *axis, const double *restrict x, int count, int64_t *restrict cells) {
    const double last = axis->buckets - 1;
    for (int p = 0; p < count; p++) {
        const double place = (x[p] - axis->low) * axis->density, above = place > 0 ? place : 0; /* NaN gives 0. */
        cells[p] = axis->guesses[(int32_t)(above < last ? above : last)];
    }
    for (int64_t left = axis->reach; left > 1; left -= left / 2) {
        const double *restrict middle = axis->breaks + left / 2 - 1;
        for (int p = 0; p < count; p++) cells[p] += -(int64_t)(middle[cells[p]] <= x[p]) & left / 2;
    }
}

/* Each width is a constant in its own copy of this loop, which the compiler then unrolls. */
static inline void weigh(const Axis *axis, int width, const double *x, const int64_t *cells, int count,
                         double (*restrict w)[4]) {
    for (int p = 0; p < count; p++) {
        const double s = x[p] - axis->origins[cells[p]], *c = axis->polynomials + cells[p] * width * width;
        for (int i = 0; i < width; i++)
            w[p][i] = width == 4   ? c[i] + s * (c[4 + i] + s * (c[8 + i] + s * c[12 + i]))
                      : width == 2 ? c[i] + s * c[2 + i]
                                   : 1;
    }
}

static inline double along(int64_t width, const double *w, const double *v) {
    return width == 4 ? w[0] * v[0] + w[1] * v[1] + w[2] * v[2] + w[3] * v[3] : width == 2 ? w[0] * v[0] + w[1] * v[1] : v[0];
}

/* There are up to three axes. `points` has a row of `total` numbers for each, `stride` apart. */
void interpolate(const Axis *axes, int64_t n, const double *table, const double *points, int64_t stride, int64_t total,
                 double *restrict out) {
    for (int64_t first = 0; first < total; first += BLOCK, out += BLOCK) {
        const int count = total - first < BLOCK ? total - first : BLOCK;
        int64_t cells[BLOCK], corners[BLOCK] = {0};
        double w[3][BLOCK][4];
        for (int a = 0; a < n; a++) {
            const Axis *axis = axes + a;
            const double *x = points + a * stride + first;
            locate(axis, x, count, cells);
            if (axis->width == 4) weigh(axis, 4, x, cells, count, w[a]);
            else if (axis->width == 2) weigh(axis, 2, x, cells, count, w[a]);
            else weigh(axis, 1, x, cells, count, w[a]);
            for (int p = 0; p < count; p++) corners[p] += axis->firsts[cells[p]] * axis->stride;
        }
        for (int p = 0; n == 1 && p < count; p++) out[p] = along(axes[0].width, w[0][p], table + corners[p]);
        for (int p = 0; n > 1 && p < count; p++) {
            const double *corner = table + corners[p];
            double sum = 0;
            for (int i = 0; n == 2 && i < axes[0].width; i++)
                sum += w[0][p][i] * along(axes[1].width, w[1][p], corner + i * axes[0].stride);
            for (int i = 0; n == 3 && i < axes[0].width; i++)
                for (int j = 0; j < axes[1].width; j++)
                    sum += w[0][p][i] * w[1][p][j] *
                           along(axes[2].width, w[2][p], corner + i * axes[0].stride + j * axes[1].stride);
            out[p] = sum;
        }
    }
}
