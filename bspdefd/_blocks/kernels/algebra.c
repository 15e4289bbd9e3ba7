/* Linear algebra on blocks. Follows lanes.c. */

/* out = A x for each member. `work` holds rows + columns lanes. */
void multiply(long members, long rows, long columns, const csr *a, const double *x, double *out,
              lanes *work)
{
    lanes *product = work + columns;
    for (long first = 0; first < members; first += LANES) {
        pack(work, x + first * columns, columns, columns, members - first);
        for (long row = 0; row < rows; row++) product[row] = row_times(a, row, work);
        unpack(out + first * rows, product, rows, rows, members - first);
    }
}

/* out[o, i, :] = sum_j A[i, j] x[o, j, :], where the last axis has `inner` entries. */
void combine(long outer, long targets, long sources, long inner, const csr *a, const double *x,
             double *out)
{
    enum { VECTORS = 4, STRIP = VECTORS * LANES };
    for (long o = 0; o < outer; o++, x += sources * inner, out += targets * inner) {
        long first = 0;
        for (; first + STRIP <= inner; first += STRIP)
            for (long i = 0; i < targets; i++) {
                lanes sum[VECTORS] = {0};
                for (long k = a->starts[i]; k < a->starts[i + 1]; k++) {
                    const lanes *from = (const lanes *)(x + a->columns[k] * inner + first);
                    for (int v = 0; v < VECTORS; v++) sum[v] += a->values[k] * from[v];
                }
                memcpy(out + i * inner + first, sum, sizeof sum);
            }
        for (long i = 0; i < targets && first < inner; i++) {
            double *restrict to = out + i * inner;
            for (long c = first; c < inner; c++) to[c] = 0.0;
            for (long k = a->starts[i]; k < a->starts[i + 1]; k++)
                for (long c = first; c < inner; c++)
                    to[c] += a->values[k] * x[a->columns[k] * inner + c];
        }
    }
}

typedef int64_t bits __attribute__((may_alias));

/* The largest magnitude in each member. Compared as bits, so that a NaN is the largest of all. */
void largest(long members, long rows, const bits *x, int64_t *out)
{
    for (long member = 0; member < members; member++, x += rows) {
        int64_t most = 0;
        for (long row = 0; row < rows; row++) {
            int64_t size = x[row] & INT64_MAX;
            most = size > most ? size : most;
        }
        out[member] = most;
    }
}

/* The same for each of `width` components, which vary fastest. */
void largest_of_each(long members, long rows, long width, const bits *x, int64_t *out)
{
    if (width == 1) return largest(members, rows, x, out);
    long strip = width < 64 ? 64 / width * width : width;
    int64_t most[strip];
    for (long member = 0; member < members; member++, x += rows, out += width) {
        memset(most, 0, sizeof most);
        for (long first = 0; first < rows; first += strip)
            for (long k = 0, end = rows - first < strip ? rows - first : strip; k < end; k++) {
                int64_t size = x[first + k] & INT64_MAX;
                most[k] = size > most[k] ? size : most[k];
            }
        for (long k = strip - 1; k >= width; k--)
            if (most[k] > most[k - width]) most[k - width] = most[k];
        memcpy(out, most, width * sizeof *out);
    }
}

/* step *= weight, and image += step. `sizes` gets `largest_of_each` of the steps, then the images. */
void correct(long members, long rows, long width, const double *weight, double *restrict step,
             double *restrict image, int64_t *sizes)
{
    double factor = *weight;
    for (long member = 0; member < members; member++, step += rows, image += rows) {
        for (long row = 0; row < rows; row++) image[row] += step[row] *= factor;
        largest_of_each(1, rows, width, (const bits *)step, sizes + member * width);
        largest_of_each(1, rows, width, (const bits *)image, sizes + (members + member) * width);
    }
}

/* out = sum_i sum_k c[i, k] T_k(X) x_i by Clenshaw's recurrence, given 2X. There are `inputs` blocks
   x_i, one or two, and `terms` coefficients for each. `work` holds 4 rows lanes. */
void clenshaw(long members, long rows, long inputs, long terms, const csr *twice, const double *c,
              const double *const *x, double *out, lanes *work)
{
    lanes *restrict x0 = work, *restrict x1 = work + rows;
    for (long first = 0; first < members; first += LANES) {
        lanes *next = work + 2 * rows, *after = work + 3 * rows;
        pack(x0, x[0] + first * rows, rows, rows, members - first);
        pack(x1, x[inputs - 1] + first * rows, rows, rows, members - first);
        for (long k = terms - 1; k >= 0; k--) {
            double c0 = c[k], c1 = inputs > 1 ? c[terms + k] : 0.0, factor = k ? 1.0 : 0.5;
            if (k == terms - 1)
                for (long i = 0; i < rows; i++) {
                    after[i] = c0 * x0[i] + c1 * x1[i];
                    next[i] = splat(0.0);
                }
            else
                for (long i = 0; i < rows; i++)
                    after[i] = c0 * x0[i] + c1 * x1[i] - after[i] + factor * row_times(twice, i, next);
            lanes *newest = after;
            after = next;
            next = newest;
        }
        unpack(out + first * rows, next, rows, rows, members - first);
    }
}
