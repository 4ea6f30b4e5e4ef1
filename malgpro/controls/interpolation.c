/* As `interpolation.py` does it in PyTorch. */
#include <stdint.h>

typedef struct {
    int64_t cells, width, stride;
    const double *breaks, *origins, *polynomials; /* (cells − 1), (cells), (cells, width, width) */
    const int64_t *firsts;
} Axis;

/* Neighbouring points tend to share a cell, so the last one is tried first. */
static inline int64_t locate(const Axis *axis, double x, int64_t cell) {
    if ((cell == 0 || axis->breaks[cell - 1] <= x) && (cell == axis->cells - 1 || x < axis->breaks[cell])) return cell;
    int64_t low = 0;
    for (int64_t count = axis->cells; count > 1; count -= count / 2)
        low += axis->breaks[low + count / 2 - 1] <= x ? count / 2 : 0;
    return low;
}

static inline void weigh(const Axis *axis, int64_t cell, double x, double *w) {
    const double s = x - axis->origins[cell], *p = axis->polynomials + cell * axis->width * axis->width;
    if (axis->width == 4)
        for (int i = 0; i < 4; i++) w[i] = p[i] + s * (p[4 + i] + s * (p[8 + i] + s * p[12 + i]));
    else if (axis->width == 2)
        for (int i = 0; i < 2; i++) w[i] = p[i] + s * p[2 + i];
    else
        w[0] = 1;
}

static inline double along(int64_t width, const double *w, const double *v) {
    return width == 4 ? w[0] * v[0] + w[1] * v[1] + w[2] * v[2] + w[3] * v[3] : width == 2 ? w[0] * v[0] + w[1] * v[1] : v[0];
}

/* There are up to three axes. `points` has a row of `count` numbers for each, `stride` apart. */
void interpolate(const Axis *axes, int64_t n, const double *table, const double *points, int64_t stride, int64_t count,
                 double *out) {
    int64_t cells[3] = {0, 0, 0};
    double w[3][4];
    for (int64_t p = 0; p < count; p++) {
        const double *corner = table;
        for (int a = 0; a < n; a++) {
            const double x = points[a * stride + p];
            cells[a] = locate(axes + a, x, cells[a]);
            weigh(axes + a, cells[a], x, w[a]);
            corner += axes[a].firsts[cells[a]] * axes[a].stride;
        }
        double sum = 0;
        if (n == 1) sum = along(axes[0].width, w[0], corner);
        for (int i = 0; n == 2 && i < axes[0].width; i++)
            sum += w[0][i] * along(axes[1].width, w[1], corner + i * axes[0].stride);
        for (int i = 0; n == 3 && i < axes[0].width; i++)
            for (int j = 0; j < axes[1].width; j++)
                sum += w[0][i] * w[1][j] * along(axes[2].width, w[2], corner + i * axes[0].stride + j * axes[1].stride);
        out[p] = sum;
    }
}
