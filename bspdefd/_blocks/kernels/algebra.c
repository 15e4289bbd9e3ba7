/* Linear algebra on blocks. Follows maths.c. */

/* Call `function` with a constant first argument, if all rows have so few entries; else with 0. */
#define BY_ROW_LENGTH(length, function, ...) \
    (length == 2 ? function(2, __VA_ARGS__) : length == 3 ? function(3, __VA_ARGS__) \
     : length == 5 ? function(5, __VA_ARGS__) : function(0, __VA_ARGS__))

/* Add a row of A times two tiles, which share the reading of A. */
INLINED void add_row(const int length, const csr *a, long row, const lanes *x, const lanes *second,
                     lanes sum[2])
{
#define ADD_ENTRY(k) \
    sum[0] += a->values[k] * x[a->columns[k]], sum[1] += a->values[k] * second[a->columns[k]]
    if (length) _Pragma("GCC unroll 5") for (int k = 0; k < length; k++) ADD_ENTRY(row * length + k);
    else for (long k = a->starts[row], end = a->starts[row + 1]; k < end; k++) ADD_ENTRY(k);
}

INLINED void product(const int length, long rows, const csr a, const lanes *x, const lanes *second,
                     lanes *restrict out)
{
    for (long row = 0; row < rows; row++) {
        lanes sum[2] = {0};
        add_row(length, &a, row, x, second, sum);
        out[row] = sum[0], out[rows + row] = sum[1];
    }
}

/* A x. n: the rows, the columns, A, the length of all its rows or 0. */
OPERATION(multiply)
{
    const lanes *second = block[1] + (g->tiles - 1) * n[1];
    BY_ROW_LENGTH(n[3], product, n[0], *(const csr *)n[2], block[1], second, block[0]);
    return 0;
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

/* A stage of Clenshaw's recurrence: after = c0 x0 + c1 x1 - after + share 2X next. The share is 1/2
   in the last stage, and else 1. */
typedef struct {
    double c0, c1, share;
    const lanes *x0, *x1;
    lanes *next, *after;
    long apart;
} stage;
#define KNOWN(s, i, after) plus_product(plus_product(-(after), s.c0, x0[i]), s.c1, x1[i])

INLINED void recur(const int length, long first, long last, const csr twice, const stage s)
{
    const lanes *x0 = s.x0, *x1 = s.x1;
    for (long i = first, j = first + s.apart; i < last; i++, j++) {
        lanes sum[2] = {0};
        add_row(length, &twice, i, s.next, s.next + s.apart, sum);
        UNROLLED(w, 2) sum[w] = plus_product(KNOWN(s, w ? j : i, s.after[w ? j : i]), s.share, sum[w]);
        s.after[i] = sum[0], s.after[j] = sum[1];
    }
}

INLINED lanes plus_row(lanes sum, double share, const double *v, lanes left, lanes own, lanes right)
{
    sum = plus_product(plus_product(sum, share * v[0], left), share * v[1], own);
    return plus_product(sum, share * v[2], right);
}

/* Two stages, for rows in which the matrix is tridiagonal. The second is a row behind the first, so
   that all it needs is in registers. The first has been done in the other rows. */
INLINED void recur_twice_on_a_line(const double share, long first, long last, const double *values,
                                   const stage s, const stage t)
{
    const lanes *x0 = s.x0, *x1 = s.x1;
    lanes left[2], own[2], older[2], old[2], known[2];
#define AT(row) ((row) + w * s.apart)
    UNROLLED(w, 2) {
        older[w] = s.after[AT(first - 1)], left[w] = s.next[AT(first)], own[w] = s.next[AT(first + 1)];
        old[w] = plus_row(KNOWN(s, AT(first), s.after[AT(first)]), 1.0, values + 3 * first, s.next[AT(first - 1)], left[w], own[w]);
        known[w] = KNOWN(t, AT(first), left[w]);
    }
    _Pragma("GCC unroll 3") for (long i = first + 1; i < last; i++) {
        lanes behind[2];
        UNROLLED(w, 2) {
            const lanes right = s.next[AT(i + 1)];
            const lanes now = plus_row(KNOWN(s, AT(i), s.after[AT(i)]), 1.0, values + 3 * i, left[w], own[w], right);
            behind[w] = plus_row(known[w], share, values + 3 * i - 3, older[w], old[w], now);
            known[w] = KNOWN(t, AT(i), own[w]);
            left[w] = own[w], own[w] = right, older[w] = old[w], old[w] = now;
        }
        UNROLLED(w, 2) s.after[AT(i - 1)] = older[w], s.next[AT(i - 1)] = behind[w];
    }
    UNROLLED(w, 2) {
        s.next[AT(last - 1)] = plus_row(known[w], share, values + 3 * last - 3, older[w], old[w], s.after[AT(last)]);
        s.after[AT(last - 1)] = old[w];
    }
}

/* sum_i sum_k c[i, k] T_k(X) x_i by Clenshaw's recurrence, for one input x_i or two. n: the rows,
   the inputs, the coefficients of each, 2X, the length of all its rows or 0, the first and the end
   of some rows in which it is tridiagonal. The work holds 2 rows lanes. */
OPERATION(clenshaw)
{
    const long rows = n[0], inputs = n[1], terms = n[2], size = g->tiles * rows;
    const lanes *x0 = block[1], *x1 = block[inputs];
    const csr twice = *(const csr *)n[3];
    /* They swap after each term, and the last is to land in the output. */
    lanes *const sums[2] = {block[0], g->work};
#define STAGE(k) {c[k], inputs > 1 ? c[terms + k] : 0.0, k ? 1.0 : 0.5, x0, x1, sums[(k + 1) % 2], sums[(k) % 2], size - rows}
    long k = terms - 1;
    const stage top = STAGE(k);
    for (long i = 0; i < size; i++) top.after[i] = top.c0 * x0[i] + top.c1 * x1[i], top.next[i] = splat(0.0);
    while (k--) {
        const stage s = STAGE(k);
        if (n[5] == n[6] || !k) {
            BY_ROW_LENGTH(n[4], recur, 0, rows, twice, s);
            continue;
        }
        k--;
        const stage t = STAGE(k);
        recur(3, 0, n[5], twice, s), recur(3, n[6], rows, twice, s);
        if (k) recur_twice_on_a_line(1.0, n[5], n[6], twice.values, s, t);
        else recur_twice_on_a_line(0.5, n[5], n[6], twice.values, s, t);
        recur(3, 0, n[5], twice, t), recur(3, n[6], rows, twice, t);
    }
    return 0;
}
