/* A = L D L^T for a symmetric positive definite A, straight into the panels of factor.c. Row k of the
   factor is row order[k] of A, and position is the inverse of order. Follows lanes.c. */

#define PANEL 4
typedef double four __attribute__((vector_size(8 * PANEL), aligned(8)));
#define EACH(name) _Pragma("GCC unroll 4") for (int name = 0; name < PANEL; name++)

/* Give each row its place in a postorder of the elimination tree. That has the same fill, and puts
   rows with like columns side by side. `work` has two numbers for each row. */
void postorder(long rows, const csr *a, const int32_t *order, const int32_t *position,
               int32_t *place, int32_t *work)
{
    int32_t *parent = work, *root = work + rows, *size = place, *end = root, top = rows;
    for (long k = 0; k < rows; k++) {
        parent[k] = root[k] = -1, size[k] = 1;
        for (long e = a->starts[order[k]]; e < a->starts[order[k] + 1]; e++)
            for (long i = position[a->columns[e]], above; i >= 0 && i < k; i = above) {
                above = root[i], root[i] = k;
                if (above < 0) parent[i] = k, size[k] += size[i];
            }
    }
    for (long k = rows - 1; k >= 0; k--) {
        int32_t *free_end = parent[k] < 0 ? &top : end + parent[k];
        end[k] = *free_end - 1, *free_end -= size[k], place[k] = end[k];
    }
}

/* Advance next[p] for each row below panel p that has an entry in it, and list those in `columns`,
   unless that is null. A row's entries are the paths from those of A up the elimination tree. */
void trace_panels(long rows, const csr *a, const int32_t *order, const int32_t *position,
                  int64_t *next, int32_t *columns, int32_t *work)
{
    int32_t *parent = work, *seen = work + rows, *listed = work + 2 * rows;
    for (long k = 0; k < rows; k++) {
        parent[k] = -1, seen[k] = listed[k / PANEL] = k;
        for (long e = a->starts[order[k]]; e < a->starts[order[k] + 1]; e++)
            for (long i = position[a->columns[e]]; i < k && seen[i] != k; i = parent[i]) {
                if (parent[i] < 0) parent[i] = k;
                seen[i] = k;
                if (listed[i / PANEL] == k) continue;
                listed[i / PANEL] = k;
                if (columns) columns[next[i / PANEL]] = k;
                next[i / PANEL]++;
            }
    }
}

/* Fill the values, each panel from the earlier ones that reach its rows. `x` is zero, and has four
   numbers for each padded row; `work` has three for each panel. A pivot that is not positive ends
   it, and leaves the rest of `pivots` as they were. */
void factorise_panels(long rows, const csr *a, const int32_t *order, const int32_t *position,
                      const int32_t *starts, const int32_t *columns, four *values, four *pivots,
                      four *x, int32_t *work)
{
    const long count = (rows + PANEL - 1) / PANEL;
    /* The panels that wait for panel p are a list from waiting[p], each at its entry `reached`. */
    int32_t *waiting = work, *behind = work + count, *reached = work + 2 * count;
#define WAIT(q, at) \
    if ((reached[q] = at) < starts[q + 1]) \
        behind[q] = waiting[columns[at] / PANEL], waiting[columns[at] / PANEL] = q
    for (long p = 0; p < count; p++) waiting[p] = -1;
    for (long p = 0, first = 0; p < count; p++, first += PANEL) {
        for (long c = 0, k = first; c < PANEL; c++, k++)
            if (k >= rows) x[k][c] = 1.0;
            else
                for (long e = a->starts[order[k]]; e < a->starts[order[k] + 1]; e++)
                    if (position[a->columns[e]] >= k) x[position[a->columns[e]]][c] += a->values[e];
        for (long q = waiting[p], later; q >= 0; q = later) {
            four share[PANEL] = {0};
            long past = reached[q];
            for (; past < starts[q + 1] && columns[past] < first + PANEL; past++)
                EACH(c) share[c][columns[past] - first] = values[past][c] * pivots[q][c];
            for (long k = reached[q], end = starts[q + 1]; k < end; k++) {
                const double *own = (const double *)(values + k);
                x[columns[k]] -= own[0] * share[0] + own[1] * share[1] + own[2] * share[2] + own[3] * share[3];
            }
            later = behind[q];
            WAIT(q, past);
        }
        /* The panel's own rows, and then the others. */
        four *own = values + starts[p], inverse;
        EACH(c) {
            const double pivot = x[first + c][c];
            if (!(pivot > 1e-280)) return;
            pivots[p][c] = pivot, inverse[c] = 1 / pivot, own[c][c] = 1.0;
            for (int r = c + 1; r < PANEL; r++) {
                own[r][c] = x[first + r][c] * inverse[c];
                for (int s = c + 1; s <= r; s++) x[first + r][s] -= own[r][c] * x[first + s][c];
            }
        }
        EACH(c) x[first + c] = (four){0};
        for (long k = starts[p] + PANEL; k < starts[p + 1]; k++) {
            double left[PANEL];
            EACH(c) {
                left[c] = x[columns[k]][c];
                for (int s = 0; s < c; s++) left[c] -= own[c][s] * left[s];
                values[k][c] = left[c] * inverse[c];
            }
            x[columns[k]] = (four){0};
        }
        WAIT(p, starts[p] + PANEL);
    }
}
