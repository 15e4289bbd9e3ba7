/* Packing for the all-to-all exchange. Follows lanes.c. */

/* Copy between a wide block of `slots` for each member, and its `count` pieces. The table has each
   piece's address, stride and rows. */
void cut_columns(long members, long slots, long count, long to_block, const long *table, double *block)
{
    for (long member = 0; member < members; member++)
        for (long slot = 0; slot < slots; slot++)
            for (const long *p = table; p < table + 3 * count; block += p[2], p += 3) {
                double *piece = (double *)p[0] + member * p[1] + slot * p[2];
                memcpy(to_block ? block : piece, to_block ? piece : block, p[2] * sizeof *block);
            }
}

/* Arrays that hold the rows of a block side by side, such as a rank's own and its ghosts. n has the
   rows, such a table and its length. */
#define EACH_PIECE(piece, first) \
    for (const long *piece = (const long *)n[1], *end = piece + 3 * n[2]; piece < end; \
         first += piece[2], piece += 3)

OPERATION(read_pieces)
{
    EACH_TILE {
        const long member = g->first + tile * LANES;
        lanes *to = block[0] + tile * n[0];
        EACH_PIECE(p, to)
            pack(to, (const double *)p[0] + member * p[1], p[1], p[2], g->members - tile * LANES);
    }
    return 0;
}

OPERATION(write_pieces)
{
    EACH_TILE {
        const long member = g->first + tile * LANES;
        const lanes *from = block[1] + tile * n[0];
        EACH_PIECE(p, from)
            unpack((double *)p[0] + member * p[1], from, p[1], p[2], g->members - tile * LANES);
    }
    return 0;
}
