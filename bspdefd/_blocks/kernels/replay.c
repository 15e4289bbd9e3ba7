/* The machine that runs a program of operations on each group of members, and its elementwise
   operations. Follows maths.c. */

typedef OPERATION((*operation));

/* An instruction is followed by the positions of those whose outputs are its inputs, and then by
   its integers. Its output is at `offset` in the work, unless it has a `home` for all groups. One
   that does not `run` only names a home. One that closes a loop has the position of its start. */
typedef struct {
    operation run;
    long rows, work, in_place, flops, inputs, integers, numbers, loop;
    char *home;
    long last_use, offset, rest[];
} instruction;

#define AT(position) ((instruction *)(program + (position)))
#define LENGTH(now) ((long)(sizeof(instruction) / sizeof(long)) + now->inputs + now->integers)
#define EACH_INSTRUCTION(at, from, to) for (long at = from; at < to; at += LENGTH(AT(at)))
#define EACH_INPUT(now) for (long k = 0; k < now->inputs; k++)
#define ROW_BYTES (TILES * (long)sizeof(lanes))

static long find_last_uses(long length, long *program)
{
    long count = 0;
    EACH_INSTRUCTION(at, 0, length) {
        instruction *now = AT(at);
        now->last_use = at, count++;
        EACH_INPUT(now) AT(now->rest[k])->last_use = at;
        if (now->loop >= 0)
            EACH_INSTRUCTION(inside, now->loop, at) EACH_INPUT(AT(inside))
                if (AT(inside)->rest[k] < now->loop) AT(AT(inside)->rest[k])->last_use = at;
    }
    return count;
}

/* Give each output a place, and use that again as soon as it is free: it is then still in cache.
   Return the bytes that the places take, and set the most work that an operation needs. */
static long place_outputs(long length, long *program, long *work)
{
    long reserved = 0, spares = 0;
    const instruction *spare[find_last_uses(length, program) + 1];
    EACH_INSTRUCTION(at, 0, length) {
        instruction *now = AT(at), *first = now->inputs ? AT(now->rest[0]) : now;
        if (now->work > *work) *work = now->work;
        if (now->rows && !now->home) {
            long found = spares - 1;
            while (found >= 0 && spare[found]->rows != now->rows) found--;
            if (now->in_place && first->last_use == at && !first->home)
                now->offset = first->offset, first->last_use = -1;
            else if (found >= 0) {
                now->offset = spare[found]->offset;
                memmove(spare + found, spare + found + 1, (--spares - found) * sizeof *spare);
            } else
                now->offset = reserved, reserved += now->rows * ROW_BYTES;
        }
        for (long k = 0; k <= now->inputs; k++) {
            instruction *used = k < now->inputs ? AT(now->rest[k]) : now;
            if (used->last_use != at || used->home || !used->rows) continue;
            spare[spares++] = used, used->last_use = -1;
        }
    }
    return reserved;
}

static inline lanes *output(const instruction *of, long first, char *work)
{
    return (lanes *)(of->home ? of->home + 8 * first * of->rows : work + of->offset);
}

/* Run the program, and return minus its flops; or only return the bytes of work that it needs, if
   it has fewer. */
long replay(long members, long length, long room, long *program, const double *numbers, char *work)
{
    long own = 0, flops = 0, reserved = place_outputs(length, program, &own);
    if (reserved + own * (long)sizeof(lanes) > room) return reserved + own * sizeof(lanes);
    for (long first = 0; first < members; first += TILES * LANES) {
        long left = members - first < TILES * LANES ? members - first : TILES * LANES;
        group g = {first, left, (left + LANES - 1) / LANES, (lanes *)(work + reserved)};
        for (long at = 0; at < length;) {
            const instruction *now = AT(at);
            lanes *block[now->inputs + 1];
            block[0] = output(now, first, work);
            EACH_INPUT(now) block[k + 1] = output(AT(now->rest[k]), first, work);
            int again = now->run && now->run(now->rest + now->inputs, numbers + now->numbers, block, &g);
            flops += now->flops * left;
            at = again ? now->loop : at + LENGTH(now);
        }
    }
    return -flops;
}

/* n: the rows, an array, the distance between its members. */
OPERATION(read_array)
{
    const long rows = n[0], stride = n[2];
    const double *from = (const double *)n[1] + g->first * stride;
    EACH_TILE {
        lanes *to = block[0] + tile * rows;
        if (stride) pack(to, from + tile * LANES * stride, stride, rows, g->members - tile * LANES);
        else for (long row = 0; row < rows; row++) to[row] = splat(from[row]);
    }
    return 0;
}

/* The reverse, for its input. */
OPERATION(write_array)
{
    const long rows = n[0], stride = n[2];
    EACH_TILE unpack((double *)n[1] + (g->first + tile * LANES) * stride, block[1] + tile * rows,
                     stride, rows, g->members - tile * LANES);
    return 0;
}

static long *append(long *at, const instruction head, const long *rest, long count)
{
    memcpy(at, &head, sizeof head);
    return (long *)memcpy(at + sizeof head / sizeof *at, rest, count * sizeof *at) + count;
}

/* Do as `replay` does, for one operation on arrays. The request has the first seven words of its
   instruction, its integers, and for each input and then the output the integers of its copying. */
long replay_one(long members, long room, const long *request, const double *numbers, char *work)
{
    const long inputs = request[5], count = request[6], *arrays = request + 7 + count;
    long program[(inputs + 2) * (sizeof(instruction) / sizeof(long) + 4) + count], *at = program;
    long rest[inputs + count + 4];
    for (long k = 0; k < inputs; k++, arrays += 3) {
        rest[k] = at - program;
        at = append(at, (instruction){read_array, arrays[0], .integers = 3, .loop = -1}, arrays, 3);
    }
    instruction own = {.loop = -1};
    memcpy(&own, request, 7 * sizeof *request);
    memcpy(rest + inputs, request + 7, count * sizeof *request);
    const long written[] = {at - program, arrays[0], arrays[1], arrays[2]};
    at = append(at, own, rest, inputs + count);
    at = append(at, (instruction){write_array, .inputs = 1, .integers = 3, .loop = -1}, written, 4);
    return replay(members, at - program, room, program, numbers, work);
}

/* n: the rows. */
OPERATION(zeros)
{
    memset(block[0], 0, g->tiles * n[0] * sizeof(lanes));
    return 0;
}

/* The sum of c[k] times input k, up to three at a pass. n: the rows, the inputs. */
OPERATION(weighted_sum)
{
    const long size = n[0] * g->tiles;
    lanes *restrict out = block[0];
    for (long k = 0; k < n[1]; k += 3) {
        const long left = n[1] - k, second = k + (left > 1), third = k + 2 * (left > 2);
        const lanes *x = block[k + 1], *y = block[second + 1], *z = block[third + 1];
        const double p = c[k], q = c[second], r = c[third];
#define PASS(terms) \
    if (k) for (long i = 0; i < size; i++) out[i] += terms; \
    else for (long i = 0; i < size; i++) out[i] = terms
        if (left == 1) { PASS(p * x[i]); }
        else if (left == 2) { PASS(p * x[i] + q * y[i]); }
        else { PASS(p * x[i] + q * y[i] + r * z[i]); }
    }
    return 0;
}

/* The input with a factor for each row. It may work in place. n: the rows, the factors. */
OPERATION(scale_rows)
{
    const long rows = n[0];
    const double *factors = (const double *)n[1];
    EACH_TILE {
        lanes *out = block[0] + tile * rows;
        const lanes *x = block[1] + tile * rows;
        for (long row = 0; row < rows; row++) out[row] = factors[row] * x[row];
    }
    return 0;
}

/* The first input, in whose chosen rows the second stands, or else c[0]. It may work in place.
   n: the rows, how many are chosen, their numbers, whether there is a second input. */
OPERATION(set_rows)
{
    const long rows = n[0], count = n[1], *chosen = (const long *)n[2];
    if (block[0] != block[1]) memcpy(block[0], block[1], g->tiles * rows * sizeof(lanes));
    EACH_TILE for (long k = 0; k < count; k++)
        block[0][tile * rows + chosen[k]] = n[3] ? block[2][tile * count + k] : splat(c[0]);
    return 0;
}

/* The largest magnitude of each component in any input. n: the rows, the inputs, the components,
   that of each row if there are several. */
OPERATION(largest_in_lanes)
{
    const long rows = n[0], width = n[2], *component = (const long *)n[3];
    EACH_TILE {
        mask *most = (mask *)block[0] + tile * width;
        memset(most, 0, width * sizeof *most);
        for (long k = 1; k <= n[1]; k++) {
            const lanes *x = block[k] + tile * rows;
            if (width == 1) *most = larger(*most, largest_of(rows, x));
            else
                for (long row = 0; row < rows; row++)
                    most[component[row]] = larger(most[component[row]], size_bits(x[row]));
        }
    }
    return 0;
}

/* The largest magnitude of each member in any input. n: the rows, the inputs, the array for it. */
OPERATION(largest_into_array)
{
    mask most[TILES] = {0};
    EACH_TILE for (long k = 1; k <= n[1]; k++)
        most[tile] = larger(most[tile], largest_of(n[0], block[k] + tile * n[0]));
    memcpy((double *)n[2] + g->first, most, g->members * sizeof(double));
    return 0;
}

/* Set a flag unless all of the input is finite. n: its rows, the flag. */
OPERATION(demand_finite)
{
    /* Adding to the exponent carries into the sign if it has all its bits. */
    mask carried = {0};
    for (long i = 0; i < n[0] * g->tiles; i++) carried |= (mask)((words)size_bits(block[1][i]) + (1ul << 52));
    EACH_LANE *(long *)n[1] |= carried[lane] < 0;
    return 0;
}

/* Set a flag unless the input's first row is c[0]. n: its rows, the flag. */
OPERATION(demand_first_row)
{
    EACH_TILE EACH_LANE *(long *)n[1] |= block[1][tile * n[0]][lane] != c[0];
    return 0;
}

/* Copy some members of the input into an array. n: the rows, how many, their numbers, the array. */
OPERATION(pick_members)
{
    for (long k = 0, rows = n[0]; k < n[1]; k++) {
        const long member = ((const long *)n[2])[k] - g->first;
        if (member < 0 || member >= g->members) continue;
        const lanes *tile = block[1] + member / LANES * rows;
        for (long row = 0; row < rows; row++) ((double *)n[3])[k * rows + row] = tile[row][member % LANES];
    }
    return 0;
}
