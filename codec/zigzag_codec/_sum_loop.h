/* The inner loop: bytes [begin, end) of one row as a signed sum of other rows, modulo 2^64 - 1.
 *
 * _sum.c includes this once for each instruction set, having defined
 *   NAME          the function's name
 *   TARGET        its attributes
 *   VECTOR_BYTES  the width of a register
 *   VECTORS       how many registers of each term it takes at a time (a strip)
 *
 * Nothing here compares, because unsigned 64-bit comparison is slow or missing before AVX-512. */

TARGET static bool NAME(const struct step *step, size_t begin, size_t end)
{
    typedef uint64_t vector __attribute__((vector_size(VECTOR_BYTES)));
    typedef vector unaligned __attribute__((aligned(1), may_alias));

    const bool checked = step->store == STORE_CHECKED, halved = step->store == STORE_HALF;
    const struct operand target = step->target;
    const struct operand *const terms_end = step->terms + step->term_count;
    vector collisions = {0};

    for (size_t at = begin; at < end; at += VECTORS * VECTOR_BYTES) {
        /* `sum` drops its carries. `high` sums the upper halves, from which they are recovered at the end. */
        vector sum[VECTORS] = {0}, high[VECTORS] = {0};

        for (const struct operand *term = step->terms; term < terms_end; term++) {
            const unaligned *words = (const unaligned *)(term->row + at);
            UNROLL
            for (int i = 0; i < VECTORS; i++) {
                const vector symbol = words[i] ^ term->flip;
                sum[i] += symbol;
                high[i] += symbol >> 32;
                if (checked)
                    collisions |= symbol & ~(symbol + 1); /* Only all ones sets the top bit. */
            }
        }

        unaligned *words = (unaligned *)(target.row + at);
        UNROLL
        for (int i = 0; i < VECTORS; i++) {
            const vector low = sum[i] - (high[i] << 32);
            const vector carries = (high[i] + (low >> 32)) >> 32;
            /* A carry is worth 2^64, which is 1. The total reaches the modulus just when one more wraps it. */
            const vector total = sum[i] + carries;
            vector symbol = total + ((sum[i] & ~(total + 1)) >> 63);
            if (halved)
                symbol = symbol >> 1 | symbol << 63;
            words[i] = symbol ^ target.flip;
        }
    }

    uint64_t any = 0;
    for (int lane = 0; lane < VECTOR_BYTES / WORD_BYTES; lane++)
        any |= collisions[lane];
    return any >> 63;
}

#undef NAME
#undef TARGET
#undef VECTOR_BYTES
#undef VECTORS
