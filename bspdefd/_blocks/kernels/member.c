/* Matrices whose entries differ between members, on one pattern. Follows lanes.c.

   Their values are a block, members by entries. A factor is stored in tiles of LANES members. */

typedef struct {
    const int32_t *starts, *columns;
} pattern;

/* out = A x, for `each` vectors of each member. `work` holds entries + rows + columns lanes. */
void multiply_members(long members, long each, long rows, long columns, const pattern *p,
                      const double *values, const double *x, double *out, lanes *work)
{
    enum { STRETCH = 256 };
    long entries = p->starts[rows];
    lanes *product = work + columns, *a = product + rows;
    for (long first = 0; first < members; first += LANES)
        for (long v = 0; v < each; v++) {
            pack(work, x + (first * each + v) * columns, each * columns, columns, members - first);
            /* A stretch of the entries at a time, which stays in the first cache. */
            for (long row = 0, last; row < rows; row = last) {
                long from = p->starts[row];
                for (last = row + 1; last < rows && p->starts[last + 1] - from <= STRETCH;) last++;
                pack(a, values + first * entries + from, entries, p->starts[last] - from,
                     members - first);
                for (long i = row; i < last; i++) {
                    lanes sum = splat(0.0);
                    for (long k = p->starts[i]; k < p->starts[i + 1]; k++)
                        sum += a[k - from] * work[p->columns[k]];
                    product[i] = sum;
                }
            }
            unpack(out + (first * each + v) * rows, product, each * rows, rows, members - first);
        }
}

/* The elimination tree of a symmetric pattern, and the entries below the diagonal in each column of
   its factor. With `across` and `below` it lists them too: each row's columns, in an order in which
   they can be eliminated, and each column's rows. `next` then starts as the columns' starts.
   The method is that of Davis, "Algorithm 849: a concise sparse Cholesky factorization package". */
void trace_fill(long rows, const pattern *p, int32_t *parent, int32_t *seen, int64_t *next,
                int64_t *across_starts, int32_t *across, int32_t *below, int32_t *path)
{
    across_starts[0] = 0;
    for (long k = 0; k < rows; k++) {
        long top = rows;
        parent[k] = -1, seen[k] = k;
        for (long e = p->starts[k]; e < p->starts[k + 1]; e++) {
            long length = 0;
            for (long i = p->columns[e]; i < k && seen[i] != k; i = parent[i]) {
                if (parent[i] < 0) parent[i] = k;
                path[length++] = i, seen[i] = k;
                if (below) below[next[i]] = k;
                next[i]++;
            }
            while (length) path[--top] = path[--length];
        }
        across_starts[k + 1] = across_starts[k] + rows - top;
        if (across) memcpy(across + across_starts[k], path + top, (rows - top) * sizeof *path);
    }
}

/* Rows are numbered in the order of elimination, except in `order` and the last three arrays. */
typedef struct {
    const int32_t *order;
    const int64_t *across_starts, *below_starts;
    const int32_t *across, *below;
    /* The entries that each pivot brings in. A place is 2 j for the entry (j, pivot), and 2 j + 1
       for (pivot, j). */
    const int32_t *new_starts, *new_entries, *new_places;
    /* The matrix by columns. */
    const int32_t *column_starts, *column_rows, *column_entries;
} elimination;

static inline lanes choose(mask yes, lanes a, lanes b)
{
    return (lanes)((yes & (mask)a) | (~yes & (mask)b));
}

/* A = L D U without pivoting, where the rows and columns that are `held` for a member are those of
   the identity. A tile of `factors` has 1 / D, then L by columns, then U by rows.
   `work` holds entries + 4 rows lanes. */
void factorise_members(long members, long rows, const elimination *f, const double *values,
                       const uint8_t *held, lanes *factors, lanes *work)
{
    long entries = f->new_starts[rows], fill = f->below_starts[rows];
    lanes *restrict x = work, *restrict a = work + 4 * rows;
    mask *restrict free = (mask *)(work + 2 * rows);
    int64_t *restrict end = (int64_t *)(work + 3 * rows);
    for (long first = 0; first < members; first += LANES, factors += rows + 2 * fill) {
        lanes *restrict inverse = factors, *restrict L = inverse + rows, *restrict U = L + fill;
        pack(a, values + first * entries, entries, entries, members - first);
        EACH_LANE {
            const uint8_t *own = held + rows * (first + lane < members ? first + lane : members - 1);
            for (long k = 0; k < rows; k++) free[k][lane] = own[f->order[k]] ? 0 : -1;
        }
        for (long k = 0; k < rows; k++) {
            x[2 * k] = x[2 * k + 1] = splat(0.0), end[k] = f->below_starts[k];
            for (long e = f->new_starts[k]; e < f->new_starts[k + 1]; e++) {
                long place = f->new_places[e];
                x[place] = choose(free[k] & free[place / 2], a[f->new_entries[e]], splat(0.0));
            }
            lanes pivot = choose(free[k], x[2 * k], splat(1.0));
            x[2 * k] = splat(0.0);
            for (long e = f->across_starts[k]; e < f->across_starts[k + 1]; e++) {
                long j = f->across[e], last = end[j]++;
                lanes upper = x[2 * j], lower = x[2 * j + 1];
                x[2 * j] = x[2 * j + 1] = splat(0.0);
                for (long q = f->below_starts[j]; q < last; q++) {
                    lanes *to = x + 2 * (long)f->below[q];
                    to[0] -= L[q] * upper;
                    to[1] -= U[q] * lower;
                }
                L[last] = lower * inverse[j], U[last] = upper * inverse[j];
                pivot -= L[last] * upper;
            }
            inverse[k] = 1.0 / pivot;
        }
    }
}

/* Move what the held rows of x contribute to the right-hand side of the other rows. */
static void lift(const elimination *f, long count, const int32_t *candidates, const double *a,
                 const uint8_t *held, const double *rhs, lanes *x, int lane)
{
    for (long c = 0; c < count; c++) {
        long j = candidates[c];
        if (!held[j] || rhs[j] == 0.0) continue;
        for (long k = f->column_starts[j]; k < f->column_starts[j + 1]; k++)
            if (!held[f->column_rows[k]])
                x[f->column_rows[k]][lane] -= a[f->column_entries[k]] * rhs[j];
    }
}

/* Solve for `each` vectors of some members. `where` has, for each of the factor's `members`, its
   position in rhs and out, or -1. The held rows of rhs have the solution's values, which are 0
   outside the `count` rows `candidates`. `work` holds 2 rows lanes. */
void substitute_members(long members, long each, long rows, long count, const elimination *f,
                        const lanes *factors, const double *values, const uint8_t *held,
                        const int32_t *candidates, const int64_t *where, const double *rhs,
                        double *out, lanes *work)
{
    long entries = f->new_starts[rows], fill = f->below_starts[rows], stride = each * rows;
    lanes *restrict x = work + rows;
    for (long first = 0; first < members; first += LANES, factors += rows + 2 * fill) {
        const lanes *inverse = factors, *L = inverse + rows, *U = L + fill;
        const int64_t *at = where + first;
        long present = members - first < LANES ? members - first : LANES, wanted = 0, in_line = 1;
        for (long lane = 0; lane < present; lane++)
            wanted += at[lane] >= 0, in_line &= at[0] >= 0 && at[lane] == at[0] + lane;
        for (long v = 0; v < each && wanted; v++) {
            const double *from = rhs + v * rows;
            if (in_line) pack(work, from + at[0] * stride, stride, rows, present);
            else memset(work, 0, rows * sizeof *work);
            for (long lane = 0; lane < present; lane++) {
                if (at[lane] < 0) continue;
                const double *own = from + at[lane] * stride;
                if (!in_line)
                    for (long i = 0; i < rows; i++) work[i][lane] = own[i];
                lift(f, count, candidates, values + (first + lane) * entries,
                     held + (first + lane) * rows, own, work, lane);
            }
            for (long k = 0; k < rows; k++) x[k] = work[f->order[k]];
            for (long k = 0; k < rows; k++) {
                lanes value = x[k];
                for (long q = f->below_starts[k]; q < f->below_starts[k + 1]; q++)
                    x[f->below[q]] -= L[q] * value;
                x[k] = value * inverse[k];
            }
            for (long k = rows - 1; k >= 0; k--) {
                lanes value = x[k];
                for (long q = f->below_starts[k + 1] - 1; q >= f->below_starts[k]; q--)
                    value -= U[q] * x[f->below[q]];
                work[f->order[k]] = x[k] = value;
            }
            if (in_line) unpack(out + v * rows + at[0] * stride, work, stride, rows, present);
            else
                for (long lane = 0; lane < present; lane++)
                    for (long i = 0; i < rows && at[lane] >= 0; i++)
                        out[v * rows + at[lane] * stride + i] = work[i][lane];
        }
    }
}

/* Set rhs = A probe, in the system whose held rows and columns are those of the identity; or, if x
   solves that, return its `errors`: the largest residual beside its row's terms, and the largest
   distance from the probe. `work` holds entries + 3 rows lanes. */
void probe_members(long members, long rows, const pattern *p, const double *values,
                   const uint8_t *held, const double *probe, const double *x, double *rhs,
                   double *errors, lanes *work)
{
    long entries = p->starts[rows];
    lanes *restrict exact = work, *restrict found = work + rows, *restrict a = work + 3 * rows;
    mask *restrict free = (mask *)(work + 2 * rows);
    const mask magnitude = (mask){0} + INT64_MAX;
    for (long first = 0; first < members; first += LANES) {
        pack(a, values + first * entries, entries, entries, members - first);
        EACH_LANE {
            const uint8_t *own = held + rows * (first + lane < members ? first + lane : members - 1);
            for (long i = 0; i < rows; i++) free[i][lane] = own[i] ? 0 : -1;
        }
        for (long i = 0; i < rows; i++) exact[i] = choose(free[i], splat(probe[i]), splat(0.0));
        if (x) pack(found, x + first * rows, rows, rows, members - first);
        mask worst[2] = {{0}, {0}}; /* compared as bits, so that a NaN is the largest of all */
        for (long i = 0; i < rows; i++) {
            lanes sum = splat(0.0), size = splat(0.0);
            for (long k = p->starts[i]; k < p->starts[i + 1]; k++) {
                lanes term = a[k] * exact[p->columns[k]];
                sum += x ? a[k] * (exact[p->columns[k]] - found[p->columns[k]]) : term;
                size += (lanes)((mask)term & magnitude);
            }
            if (!x) {
                found[i] = choose(free[i], sum, splat(0.0));
                continue;
            }
            lanes both[2] = {sum / size, exact[i] - found[i]};
            for (int e = 0; e < 2; e++) {
                mask error = (mask)both[e] & magnitude & free[i];
                worst[e] = (mask)choose(error > worst[e], (lanes)error, (lanes)worst[e]);
            }
        }
        if (x) unpack(errors + 2 * first, (const lanes[]){(lanes)worst[0], (lanes)worst[1]}, 2, 2,
                      members - first);
        else unpack(rhs + first * rows, found, rows, rows, members - first);
    }
}
