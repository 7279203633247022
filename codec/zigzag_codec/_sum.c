/* Runs a checked plan. Knows nothing of Python, and nothing of the code but its arithmetic. */

#include "_sum.h"

#include <string.h>
#ifdef __x86_64__
#include <immintrin.h>
#endif

#define UNROLL _Pragma("GCC unroll 4")

enum { PREFETCH_BYTES = 384 };

struct operand {
    uint8_t *row;
    uint64_t flip; /* The mask and the sign in one XOR: negation is NOT. */
};

struct step {
    struct operand terms[MAX_TERMS];
    size_t term_count;
    struct operand target;
    enum op store;
};

/* A step walks many rows at once, and the processor's own prefetcher stops at every page boundary. */
static inline void prefetch_ahead(const uint8_t *strip, size_t strip_bytes)
{
    UNROLL
    for (size_t line = 0; line < strip_bytes; line += CACHE_LINE_BYTES) /* May pass the buffer's end: never faults. */
        __builtin_prefetch((const void *)((uintptr_t)strip + line + PREFETCH_BYTES));
}

/* Its strip is one word, so it can finish a row for the others. */
#define NAME sum_words
#define TARGET
#define VECTOR uint64_t
#define VECTORS 1
#define COUNT_IF_LESS(n, a, b) ((n) + ((a) < (b)))
#define WATCH(seen, x) ((x) > (seen) ? (x) : (seen))
#include "_sum_loop.h"

#define NAME sum_portable
#define TARGET
#define VECTOR uint64_t
#define VECTORS 4
#define COUNT_IF_LESS(n, a, b) ((n) + ((a) < (b)))
#define WATCH(seen, x) ((x) > (seen) ? (x) : (seen))
#include "_sum_loop.h"

static bool always(void) { return true; }

#ifdef __x86_64__
#define NAME sum_avx2
#define TARGET __attribute__((target("avx2")))
#define VECTOR uint64_t __attribute__((vector_size(32)))
#define VECTORS 4
#define COUNT_IF_LESS(n, a, b) ((n) - (vector)((a) < (b))) /* In a vector, true is -1. */
#define WATCH(seen, x) ((seen) | (vector)((x) == UINT64_MAX))
#include "_sum_loop.h"

#define NAME sum_avx512
#define TARGET __attribute__((target("avx512f")))
#define VECTOR uint64_t __attribute__((vector_size(64)))
#define VECTORS 4
#define COUNT_IF_LESS(n, a, b) /* GCC does not find the masked add by itself. */ \
    ((vector)_mm512_mask_add_epi64((__m512i)(n), _mm512_cmplt_epu64_mask((__m512i)(a), (__m512i)(b)), \
                                   (__m512i)(n), _mm512_set1_epi64(1)))
#define WATCH(seen, x) ((vector)_mm512_max_epu64((__m512i)(seen), (__m512i)(x)))
#include "_sum_loop.h"

static bool has_avx2(void) { return __builtin_cpu_supports("avx2"); }
static bool has_avx512(void) { return __builtin_cpu_supports("avx512f"); }
#endif

const struct kernel KERNELS[] = {
#ifdef __x86_64__
    {"avx512", has_avx512, sum_avx512},
    {"avx2", has_avx2, sum_avx2},
#endif
    {"portable", always, sum_portable},
};
const size_t KERNEL_COUNT = sizeof KERNELS / sizeof KERNELS[0];

static struct operand locate(const struct job *job, struct instruction instruction, size_t column)
{
    const uint64_t sign = instruction.op == SUBTRACT ? UINT64_MAX : 0;
    if (instruction.slot == job->buffer_count)
        return (struct operand){job->scratch + instruction.row * job->tile_bytes, sign};
    uint8_t *row = job->buffers[instruction.slot] + instruction.row * job->row_bytes;
    return (struct operand){row + column, job->masks[instruction.slot] ^ sign};
}

static bool run_tile(const struct kernel *kernel, const struct job *job, size_t column, size_t width)
{
    bool collided = false;
    struct step step;
    step.term_count = 0;
    for (size_t i = 0; i < job->instruction_count; i++) {
        const struct instruction instruction = job->instructions[i];
        if (instruction.op < STORE) {
            step.terms[step.term_count++] = locate(job, instruction, column);
            continue;
        }
        step.target = locate(job, instruction, column);
        step.store = instruction.op;
        collided |= kernel->sum(&step, 0, width);
        step.term_count = 0;
    }
    return collided;
}

bool run_job(const struct kernel *kernel, const struct job *job)
{
    bool collided = false;
    for (size_t column = 0; column < job->row_bytes; column += job->tile_bytes) {
        const size_t rest = job->row_bytes - column;
        collided |= run_tile(kernel, job, column, rest < job->tile_bytes ? rest : job->tile_bytes);
    }
    return collided;
}
