/* Tensor products of banded matrices, applied across the members of a block. Follows lanes.c. */

#define PANEL 4
#define VECTORS (LANES == 8 ? 4 : 3)

/* A matrix in panels of PANEL rows, each of which is dense from column `first` up to `last`. */
typedef struct {
    int64_t targets, sources, width, entries;
    const double *values;
    struct { int64_t first, last; } panel[];
} band;

/* Find the panels of a `dense` or else a `sparse` matrix; or, once they are known, add the entries
   to their `values`. */
void make_band(long targets, long sources, const double *dense, const csr *sparse, band *m,
               double *values)
{
    if (!values) *m = (band){targets, sources};
    m->values = values;
    for (long p = 0; p * PANEL < targets; p++) {
        long first = sources, last = 0;
        for (long i = p * PANEL; i < (p + 1) * PANEL && i < targets; i++) {
            long from = dense ? 0 : sparse->starts[i], to = dense ? sources : sparse->starts[i + 1];
            for (long k = from; k < to; k++) {
                const double *entry = dense ? dense + i * sources + k : sparse->values + k;
                long j = dense ? k : sparse->columns[k];
                uint64_t bits; /* compared as bits, so that a NaN is not taken for 0 */
                memcpy(&bits, entry, sizeof bits);
                if (!(bits << 1)) continue;
                if (values) values[(p * m->width + j - m->panel[p].first) * PANEL + i % PANEL] += *entry;
                else m->entries++;
                first = j < first ? j : first, last = j < last ? last : j + 1;
            }
        }
        m->panel[p].first = last ? first : 0, m->panel[p].last = last;
        if (last - first > m->width) m->width = last - first;
    }
}

/* One panel times `vectors` vectors of the nodes x, which are `step` apart. */
INLINED void panel_times(
    const int vectors, long count, const double *v, const double *x, long step, long rows,
    double *out, long out_step, lanes factor, int add)
{
    lanes sum[PANEL][VECTORS];
    UNROLLED(r, PANEL) UNROLLED(w, vectors) sum[r][w] = splat(0.0);
    for (long k = 0; k < count; k++, x += step, v += PANEL) {
        lanes value[VECTORS];
        UNROLLED(w, vectors) value[w] = ((const lanes *)x)[w];
        UNROLLED(r, PANEL) UNROLLED(w, vectors) sum[r][w] += v[r] * value[w];
    }
    UNROLLED(r, PANEL) if (r < rows) UNROLLED(w, vectors) {
        lanes *to = (lanes *)(out + r * out_step) + w;
        *to = add ? *to + factor * sum[r][w] : factor * sum[r][w];
    }
}

/* out[i] (+)= factor sum_j A[i, j] x[j], for `width` numbers of each node. */
static void stretch_times(const band *m, long width, const double *x, long step, double *out,
                          long out_step, double factor, int add)
{
    /* The last vector overlaps the one before it, to which it must not add again. */
    lanes all = splat(factor), last = all;
    EACH_LANE if (add && lane < LANES - width % LANES) last[lane] = 0.0;
    for (long p = 0; p * PANEL < m->targets; p++, out += PANEL * out_step) {
        const double *from = x + m->panel[p].first * step, *v = m->values + p * m->width * PANEL;
        long count = m->panel[p].last - m->panel[p].first, rows = m->targets - p * PANEL, c = 0;
        for (; c + VECTORS * LANES <= width; c += VECTORS * LANES)
            panel_times(VECTORS, count, v, from + c, step, rows, out + c, out_step, all, add);
        for (; c + LANES <= width; c += LANES)
            panel_times(1, count, v, from + c, step, rows, out + c, out_step, all, add);
        if (c && c < width)
            panel_times(1, count, v, from + width - LANES, step, rows, out + width - LANES, out_step,
                        last, add);
        else
            for (; c < width; c++) {
                double sum[PANEL] = {0};
                for (long k = 0; k < count; k++)
                    UNROLLED(r, PANEL) sum[r] += v[k * PANEL + r] * from[k * step + c];
                for (long r = 0; r < PANEL && r < rows; r++)
                    out[r * out_step + c] = factor * sum[r] + (add ? out[r * out_step + c] : 0.0);
            }
    }
}

/* out[o, i, a] (+)= factor sum_j A[i, j] x[o, j, a], for nodes of `width` numbers that are `stride`
   and `out_stride` apart. */
static void along(const band *m, long outer, long after, long width, const double *x, long stride,
                  double *out, long out_stride, double factor, int add)
{
    enum { STRETCH = 480 }; /* so that the nodes of one panel are still in cache for the next */
    long step = after * stride, out_step = after * out_stride;
    /* Nodes that follow each other without a gap are one long node. */
    if (stride == width && out_stride == width) width *= after, after = 1;
    for (long o = 0; o < outer; o++, x += m->sources * step, out += m->targets * out_step)
        for (long a = 0; a < after; a++)
            for (long c = 0, taken; c < width; c += taken) {
                taken = width - c < 2 * STRETCH ? width - c : STRETCH;
                stretch_times(m, taken, x + a * stride + c, step, out + a * out_stride + c, out_step,
                              factor, add);
            }
}

/* Apply one matrix for each axis, with the moment on the axis `weighted`, a strip of the `inner`
   numbers at a time, so that what lies between two axes stays in cache. */
static void on_grid(const band *const (*axes)[2], long dimension, long weighted, long inner,
                    const double *x, long x_stride, double *out, long out_stride, double factor,
                    int add, long room, double *work)
{
    static const double unit[PANEL] = {1.0};
    static const band identity = {1, 1, 1, 1, unit, {{0, 1}}};
    const band *matrices[dimension + 1];
    long count = 0, sources = 1, most = 1;
    for (long axis = 0; axis < dimension; axis++) {
        const band *m = axes[axis][axis == weighted];
        if (!m) continue;
        matrices[count++] = m, sources *= m->sources;
        most *= m->sources > m->targets ? m->sources : m->targets;
    }
    if (!count) matrices[count++] = &identity;
    long strip = count == 1 || room / most >= inner ? inner : room / most / 24 * 24;
    for (long c = 0; c < inner; c += strip) {
        long width = inner - c < strip ? inner - c : strip, outer = 1, after = sources;
        const double *from = x + c;
        for (long k = 0, stride = x_stride; k < count; k++, stride = width) {
            after /= matrices[k]->sources;
            double *to = work + k % 2 * room;
            if (k < count - 1) along(matrices[k], outer, after, width, from, stride, to, width, 1, 0);
            else along(matrices[k], outer, after, width, from, stride, out + c, out_stride, factor, add);
            from = to, outer *= matrices[k]->targets;
        }
    }
}

/* Grid g has the nodes from sources[g] of x, and those from targets[g] of out. Each of its axes has
   two matrices, the mean and the moment. A null mean is [[1]]; a null moment is 0. */
typedef struct {
    const int64_t *sources, *targets;
    const band *const (*axes)[2];
} grids;

/* out (+)= factor E[x], or factor E[x dW] with the motions as its second axis, for nodes of `inner`
   numbers. `work` holds twice `room` numbers, which is at least min(inner, 24) for each node that a
   grid has between two axes. */
void expect(long count, long dimension, long room, long inner, long stride, long out_stride,
            long weighted, long add, const grids *all, const double *factor, const double *x,
            double *out, double *work)
{
    for (long g = 0; g < count; g++) {
        const band *const (*axes)[2] = all->axes + g * dimension;
        const double *from = x + all->sources[g] * stride;
        double *to = out + all->targets[g] * out_stride;
        if (!weighted)
            on_grid(axes, dimension, -1, inner, from, stride, to, out_stride, *factor, add, room, work);
        for (long axis = 0; weighted && axis < dimension; axis++, to += inner)
            if (axes[axis][1])
                on_grid(axes, dimension, axis, inner, from, stride, to, out_stride, *factor, add, room,
                        work);
            else if (!add)
                for (long node = 0; node < all->targets[g + 1] - all->targets[g]; node++)
                    memset(to + node * out_stride, 0, inner * sizeof *to);
    }
}
