/* The inner loop: bytes [begin, end) of one row as a signed sum of other rows, modulo 2^64 - 1.
 *
 * _sum.c includes this once for each instruction set, having defined
 *   NAME                     the function's name
 *   TARGET                   its attributes
 *   VECTOR                   the type of a register: one or more 64-bit lanes
 *   VECTORS                  how many registers of each term it takes at a time (a strip)
 *   COUNT_IF_LESS(n, a, b)   n + (a < b) in each lane
 *   WATCH(seen, x)           all ones in each lane where seen or x is, and in no other */

TARGET static bool NAME(const struct step *step, size_t begin, size_t end)
{
    typedef VECTOR vector;
    typedef vector unaligned __attribute__((aligned(1), may_alias));
    enum { STRIP_BYTES = VECTORS * sizeof(vector) };

    const bool checked = step->store == STORE_CHECKED, halved = step->store == STORE_HALF;
    const struct operand first = step->terms[0], target = step->target;
    const struct operand *const terms_end = step->terms + step->term_count;
    vector seen = {0};

    size_t at = begin;
    for (; at + STRIP_BYTES <= end; at += STRIP_BYTES) {
        vector sum[VECTORS], carries[VECTORS];

        prefetch_ahead(first.row + at, STRIP_BYTES);
        UNROLL
        for (int i = 0; i < VECTORS; i++) {
            sum[i] = ((const unaligned *)(first.row + at))[i] ^ first.flip;
            carries[i] = (vector){0};
            if (checked)
                seen = WATCH(seen, sum[i]);
        }

        for (const struct operand *term = step->terms + 1; term < terms_end; term++) {
            prefetch_ahead(term->row + at, STRIP_BYTES);
            UNROLL
            for (int i = 0; i < VECTORS; i++) {
                const vector symbol = ((const unaligned *)(term->row + at))[i] ^ term->flip;
                sum[i] += symbol;
                carries[i] = COUNT_IF_LESS(carries[i], sum[i], symbol);
                if (checked)
                    seen = WATCH(seen, symbol);
            }
        }

        prefetch_ahead(target.row + at, STRIP_BYTES);
        UNROLL
        for (int i = 0; i < VECTORS; i++) {
            /* A carry is worth 2^64, which is 1. The total has reached the modulus just when
             * one more would wrap it, and adding that one then subtracts the modulus. */
            const vector total = sum[i] + carries[i];
            vector symbol = COUNT_IF_LESS(total, total + 1, sum[i]);
            if (halved)
                symbol = symbol >> 1 | symbol << 63;
            ((unaligned *)(target.row + at))[i] = symbol ^ target.flip;
        }
    }

    uint64_t lanes[sizeof seen / WORD_BYTES];
    memcpy(lanes, &seen, sizeof seen);
    bool collided = false;
    for (size_t lane = 0; lane < sizeof lanes / WORD_BYTES; lane++)
        collided |= lanes[lane] == UINT64_MAX;
    if (at < end) /* Less than a strip is left. */
        collided |= sum_words(step, at, end);
    return collided;
}

#undef NAME
#undef TARGET
#undef VECTOR
#undef VECTORS
#undef COUNT_IF_LESS
#undef WATCH
