/* Linear algebra on blocks. Follows maths.c. */

#define INLINED static inline __attribute__((always_inline))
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

/* A stage of Clenshaw's recurrence: after = c0 x0 + c1 x1 - after + 2X next. */
typedef struct {
    double c0, c1;
    const lanes *x0, *x1, *next;
    lanes *after;
    long apart;
} stage;
#define KNOWN(s, i) (s.c0 * s.x0[i] - s.after[i] + s.c1 * s.x1[i])

INLINED void recur(const int length, long first, long last, const csr twice, const stage s)
{
    for (long i = first, j = first + s.apart; i < last; i++, j++) {
        lanes sum[2] = {KNOWN(s, i), KNOWN(s, j)};
        add_row(length, &twice, i, s.next, s.next + s.apart, sum);
        s.after[i] = sum[0], s.after[j] = sum[1];
    }
}

/* The same for rows in which the matrix is tridiagonal, so that neighbours stay in registers. */
static void recur_on_a_line(long first, long last, const double *values, const stage s)
{
    lanes left[2] = {s.next[first - 1], s.next[first - 1 + s.apart]};
    lanes own[2] = {s.next[first], s.next[first + s.apart]};
    _Pragma("GCC unroll 3") for (long i = first, j = first + s.apart; i < last; i++, j++) {
        const double *v = values + 3 * i;
        const lanes right[2] = {s.next[i + 1], s.next[j + 1]};
        lanes sum[2] = {KNOWN(s, i), KNOWN(s, j)};
        for (int w = 0; w < 2; w++) {
            sum[w] = plus_product(plus_product(plus_product(sum[w], v[0], left[w]), v[1], own[w]), v[2], right[w]);
            left[w] = own[w], own[w] = right[w];
        }
        s.after[i] = sum[0], s.after[j] = sum[1];
    }
}

/* sum_i sum_k c[i, k] T_k(X) x_i by Clenshaw's recurrence, for one input x_i or two. n: the rows,
   the inputs, the coefficients of each, 2X, the length of all its rows or 0, the first and the end
   of some rows in which it is tridiagonal. The work holds 2 rows lanes. */
OPERATION(clenshaw)
{
    const long rows = n[0], inputs = n[1], terms = n[2], size = g->tiles * rows;
    const lanes *x0 = block[1], *x1 = block[inputs];
    /* They swap after each term, and the last is to land in the output. */
    lanes *after = terms % 2 ? block[0] : g->work, *next = terms % 2 ? g->work : block[0];
    for (long k = terms - 1; k >= 0; k--) {
        const double c0 = c[k], c1 = inputs > 1 ? c[terms + k] : 0.0;
        if (k == terms - 1)
            for (long i = 0; i < size; i++) after[i] = c0 * x0[i] + c1 * x1[i], next[i] = splat(0.0);
        else {
            if (!k) for (long i = 0; i < size; i++) next[i] *= 0.5;
            const stage s = {c0, c1, x0, x1, next, after, size - rows};
            const csr twice = *(const csr *)n[3];
            if (n[5] == n[6]) BY_ROW_LENGTH(n[4], recur, 0, rows, twice, s);
            else {
                recur(3, 0, n[5], twice, s);
                recur_on_a_line(n[5], n[6], twice.values, s);
                recur(3, n[6], rows, twice, s);
            }
        }
        lanes *newest = after;
        after = next;
        next = newest;
    }
    return 0;
}
