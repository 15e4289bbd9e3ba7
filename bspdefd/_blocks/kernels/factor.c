/* Triangular solves with a stored factor. Follows maths.c.

   A unit upper triangle is held in panels of PANEL rows that share their list of columns, so that
   one load of x serves all of them. A panel's first columns are its own rows. The lower triangle is
   held as its transpose. A factor that is a narrow band is also held row by row, as that. */

#define PANEL 4

typedef struct {
    const int32_t *starts, *columns;
    const double *values;
} panels;

typedef struct {
    const panels *lower, *upper;
    const csr *lift;
    const int32_t *lifted, *row_order, *column_order;
    const double *before, *inverse_diagonal, *after, *lower_band, *upper_band;
} factor;

/* Fill the panels of a triangle. `values` is zero, and `slot` is -1 for each padded row. */
void make_panels(long rows, const csr *a, int32_t *starts, int32_t *columns, double *values,
                 int32_t *slot)
{
    long count = starts[0] = 0;
    for (long first = 0; first < rows; first += PANEL) {
        long begin = count;
        for (long r = 0; r < PANEL; r++) columns[slot[first + r] = count++] = first + r;
        for (long r = 0; r < PANEL && first + r < rows; r++)
            for (long k = a->starts[first + r]; k < a->starts[first + r + 1]; k++) {
                int32_t column = a->columns[k];
                if (slot[column] < begin) columns[slot[column] = count++] = column;
                values[(long)slot[column] * PANEL + r] = a->values[k];
            }
        starts[first / PANEL + 1] = count;
    }
}

/* A large factor is not in cache: so many of its columns, and rows of the output, are sent for. */
enum { COLUMNS_AHEAD = 200, ROWS_AHEAD = 32 };

/* x has `width` lanes for each row. The solution goes to as many tiles of `out`. */
INLINED void sweeps(const int width, long rows, const factor *f, lanes *restrict x, lanes *out)
{
    const long count = (rows + PANEL - 1) / PANEL;
    for (long p = 0; p < count; p++) {
        const panels *a = f->lower;
        const double *v = a->values + (long)a->starts[p] * PANEL;
        lanes own[PANEL][2], *mine = x + p * PANEL * width;
        UNROLLED(r, PANEL) UNROLLED(w, width) {
            own[r][w] = mine[r * width + w];
            UNROLLED(c, r) own[r][w] -= v[r * PANEL + c] * own[c][w];
            mine[r * width + w] = own[r][w] * f->inverse_diagonal[p * PANEL + r];
        }
        for (long k = a->starts[p] + PANEL, end = a->starts[p + 1]; k < end; k++) {
            lanes *to = x + (long)a->columns[k] * width;
            v = a->values + k * PANEL;
            __builtin_prefetch(v + COLUMNS_AHEAD * PANEL);
            lanes sum[2];
            UNROLLED(w, width) sum[w] = to[w];
            UNROLLED(r, PANEL) UNROLLED(w, width) sum[w] = plus_product(sum[w], -v[r], own[r][w]);
            UNROLLED(w, width) to[w] = sum[w];
        }
    }
    for (long p = count - 1; p >= 0; p--) {
        const panels *a = f->upper;
        lanes own[PANEL][2], *mine = x + p * PANEL * width;
        UNROLLED(r, PANEL) UNROLLED(w, width) own[r][w] = mine[r * width + w];
        /* Downward, so that the whole sweep reads the factor in one direction. */
        for (long k = a->starts[p + 1] - 1, first = a->starts[p] + PANEL; k >= first; k--) {
            const lanes *from = x + (long)a->columns[k] * width;
            __builtin_prefetch(a->values + (k - COLUMNS_AHEAD) * PANEL);
            UNROLLED(r, PANEL) UNROLLED(w, width) own[r][w] -= a->values[k * PANEL + r] * from[w];
        }
        const double *v = a->values + (long)a->starts[p] * PANEL;
        UNROLLED(back, PANEL) UNROLLED(w, width) {
            int c = PANEL - 1 - back;
            mine[c * width + w] = own[c][w];
            UNROLLED(r, c) own[r][w] -= v[c * PANEL + r] * own[c][w];
        }
        UNROLLED(r, PANEL) if (p * PANEL + r < rows) {
            const long i = p * PANEL + r, row = f->column_order[i];
            const double factor = f->after[i];
            UNROLLED(w, width) out[w * rows + row] = factor * own[r][w];
            const long later = f->column_order[i < ROWS_AHEAD ? i : i - ROWS_AHEAD];
            UNROLLED(w, width) __builtin_prefetch(out + w * rows + later, 1);
        }
    }
}

INLINED void solve_group(const int width, long rows,
    long lifted, const factor *f, const lanes *rhs, lanes *out, lanes *restrict x)
{
    long count = (rows + PANEL - 1) / PANEL;
    for (long i = 0; i < rows; i++) {
        const long row = f->row_order[i];
        const double factor = f->before[i];
        UNROLLED(w, width) x[i * width + w] = factor * rhs[w * rows + row];
    }
    for (long k = 0; k < lifted; k++) UNROLLED(w, width)
        x[f->lifted[k] * width + w] -= row_times(f->lift, k, rhs + w * rows);
    for (long i = rows * width; i < count * PANEL * width; i++) x[i] = splat(0.0);
    sweeps(width, rows, f, x, out);
}

/* The same for a band, whose latest rows stay in registers. */
INLINED void solve_band(const int band, long rows, long lifted,
    const factor *f, const lanes *rhs, long apart, lanes *out, lanes *restrict x)
{
    lanes last[PANEL][2] = {0};
#define ELIMINATE(entries, value) \
    UNROLLED(w, 2) { \
        lanes own = value; \
        UNROLLED(back, band) own = plus_product(own, -entries[i * band + band - 1 - back], last[band - 1 - back][w]); \
        UNROLLED(back, band - 1) last[band - 1 - back][w] = last[band - 2 - back][w]; \
        last[0][w] = own; \
    }
    for (long k = 0, i = 0; i < rows; k++) {
        const long stop = k < lifted ? f->lifted[k] : rows;
        for (; i < stop; i++) {
            ELIMINATE(f->lower_band, f->before[i] * rhs[w * apart + f->row_order[i]]);
            UNROLLED(w, 2) x[2 * i + w] = last[0][w];
        }
        if (i == rows) break;
        ELIMINATE(f->lower_band, f->before[i] * rhs[w * apart + f->row_order[i]]
                                     - row_times(f->lift, k, rhs + w * apart));
        UNROLLED(w, 2) x[2 * i + w] = last[0][w];
        i++;
    }
    UNROLLED(back, band) UNROLLED(w, 2) last[back][w] = splat(0.0);
    for (long i = rows - 1; i >= 0; i--) {
        ELIMINATE(f->upper_band, f->inverse_diagonal[i] * x[2 * i + w]);
        UNROLLED(w, 2) out[w * rows + f->column_order[i]] = f->after[i] * last[0][w];
    }
}

/* The solution. Both tiles go together, which halves the reading of the factor. n: the rows, how
   many of them the fixed rows act on, the factor, its band or 0. The work holds 2 (rows + PANEL)
   lanes. */
OPERATION(substitute)
{
    const factor f = *(const factor *)n[2];
    const long apart = (g->tiles - 1) * n[0];
    if (n[3] == 1) solve_band(1, n[0], n[1], &f, block[1], apart, block[0], g->work);
    else if (n[3] == 2) solve_band(2, n[0], n[1], &f, block[1], apart, block[0], g->work);
    else if (n[3]) solve_band(4, n[0], n[1], &f, block[1], apart, block[0], g->work);
    else if (g->tiles == 2) solve_group(2, n[0], n[1], &f, block[1], block[0], g->work);
    else solve_group(1, n[0], n[1], &f, block[1], block[0], g->work);
    return 0;
}
