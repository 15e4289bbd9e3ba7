/* The test that closes the loop of a plain fixed-point iteration. Follows maths.c.

   The progress of a tile has the rows below, and then `last`, `peak` and `scale` for each
   component. A member that has stopped is left as it is, so the others do not affect it. */

enum { STATUS, MOVES, FIRST, PER_COMPONENT };
enum { GOING, DONE, RESUME, RESTART };

static inline lanes most(lanes a, lanes b) { return (lanes)larger((mask)a, (mask)b); }

/* The progress before the first move, from the start, its image and the scales. n: the rows, the
   components, that of each row. */
OPERATION(begin_iteration)
{
    const long rows = n[0], width = n[1], *component = (const long *)n[2];
    EACH_TILE {
        lanes *progress = block[0] + tile * (PER_COMPONENT + 3 * width);
        lanes *last = progress + PER_COMPONENT, *peak = last + width, *scale = peak + width;
        const lanes *start = block[1] + tile * rows, *image = block[2] + tile * rows;
        for (long k = 0; k < width; k++) last[k] = splat(0.0), scale[k] = block[3][tile * width + k];
        for (long row = 0; row < rows;) {
            const long k = component[row];
            mask change = (mask)last[k], size = (mask)scale[k];
            for (const long end = width > 1 ? row + 1 : rows; row < end; row++) {
                change = larger(change, size_bits(image[row] - start[row]));
                size = larger(size, size_bits(start[row]));
            }
            last[k] = (lanes)change, scale[k] = (lanes)size;
        }
        progress[STATUS] = progress[MOVES] = progress[FIRST] = splat(0.0);
        for (long k = 0; k < width; k++)
            peak[k] = last[k], progress[FIRST] = most(progress[FIRST], last[k]);
    }
    return 0;
}

/* Add the weighted step to the image, and replace the load, in the lanes that are `going`. */
static inline void move(long rows, long width, const long *component, double weight, mask going,
                        lanes *restrict image, lanes *restrict load, const lanes *step,
                        const lanes *new_load, lanes *change, lanes *size)
{
    for (long row = 0; row < rows;) {
        const long k = component[row];
        mask moved = (mask)change[k], reached = (mask)size[k];
        for (const long end = width > 1 ? row + 1 : rows; row < end; row++) {
            lanes correction = (lanes)((mask)(weight * step[row]) & going);
            image[row] += correction;
            load[row] = blend(going, new_load[row], load[row]);
            moved = larger(moved, size_bits(correction));
            reached = larger(reached, size_bits(image[row]));
        }
        change[k] = (lanes)moved, size[k] = (lanes)reached;
    }
}

/* Note a move of this `change` and `size` in the lanes that are `going`. Return those that go on. */
static inline mask judge(long width, const double *c, mask going, lanes *progress,
                         const lanes *change, const lanes *size)
{
    lanes *last = progress + PER_COMPONENT, *peak = last + width;
    const lanes moves = progress[MOVES] += truth(going), one = splat(1.0);
    lanes now = {0}, before = {0}, worst = {0}, error = {0}, largest = {0}, bound = {0};
    for (long k = 0; k < width; k++) {
        const lanes own = change[k], earlier = last[k], unit = most(size[k], splat(1e-300));
        peak[k] = blend(going, most(peak[k], own), peak[k]), last[k] = blend(going, own, earlier);
        /* While it contracts plainly, the error of the image is about the next change. */
        const lanes share = blend((moves > 1.0) & (4 * own < earlier), 4 * own / earlier, one);
        now = most(now, own / unit), before = most(before, earlier / unit);
        worst = most(worst, peak[k] / unit), error = most(error, own / unit * share);
        largest = most(largest, own), bound = most(bound, most(peak[k], size[k]));
    }
    const mask lost = ((mask)bound >= 0x7ff0000000000000) | (worst > c[2]);
    const mask slow = (moves >= c[4]) | (now > blend(moves > 1.0, splat(c[3]), one) * before);
    lanes status = blend(largest < 1e-2 * progress[FIRST], splat(RESUME), splat(RESTART));
    status = blend(error <= c[1], splat(DONE), blend(slow, status, splat(GOING)));
    progress[STATUS] = blend(going, blend(lost, splat(RESTART), status), progress[STATUS]);
    return progress[STATUS] == (double)GOING;
}

/* Make a move, and judge it. The inputs are the progress, the image and the load, which change;
   then the step and the new load. n is as above. c: the weight, the tolerance, the largest
   excursion, the slowest rate, the most moves. */
OPERATION(judge_move)
{
    const long rows = n[0], width = n[1];
    long again = 0;
    EACH_TILE {
        lanes *progress = block[1] + tile * (PER_COMPONENT + 3 * width), change[width], size[width];
        const lanes *scale = progress + PER_COMPONENT + 2 * width;
        const mask going = progress[STATUS] == 0.0;
        for (long k = 0; k < width; k++) change[k] = splat(0.0), size[k] = scale[k];
        move(rows, width, (const long *)n[2], c[0], going, block[2] + tile * rows,
             block[3] + tile * rows, block[4] + tile * rows, block[5] + tile * rows, change, size);
        again |= in_any_lane(judge(width, c, going, progress, change, size));
    }
    return again != 0;
}
