/* Packing for the all-to-all exchange. Follows lanes.c. */

/* Copy between a wide block of `slots` for each member, and the places of those among `all` slots:
   in `own` for the columns of the rank `self`, and in `buffer` for those of one peer after another. */
void cut_columns(long members, long slots, long first, long all, long peers, long self, long to_block,
                 const int64_t *starts, double *block, double *buffer, double *own)
{
    long kept = starts[self + 1] - starts[self];
    for (long member = 0; member < members; member++)
        for (long slot = 0; slot < slots; slot++, block += starts[peers])
            for (long peer = 0; peer < peers; peer++) {
                long width = starts[peer + 1] - starts[peer];
                double *wide = block + starts[peer], *thin = own;
                if (peer != self) thin = buffer + members * all * (starts[peer] - (peer > self) * kept);
                thin += (member * all + first + slot) * width;
                memcpy(to_block ? wide : thin, to_block ? thin : wide, width * sizeof *wide);
            }
}

/* Arrays that hold the rows of a block side by side, such as a rank's own and its ghosts. n has the
   rows and the pieces, and then for each piece its address, its stride and its rows. */
#define EACH_PIECE(piece, first) \
    for (const long *piece = n + 2; piece < n + 2 + 3 * n[1]; first += piece[2], piece += 3)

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
