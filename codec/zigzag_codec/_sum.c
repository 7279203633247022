/* Runs a checked plan. Knows nothing of Python, and nothing of the code but its arithmetic. */

#include "_sum.h"

#define UNROLL _Pragma("GCC unroll 4")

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

#define NAME sum_words
#define TARGET
#define VECTOR_BYTES WORD_BYTES
#define VECTORS 1
#include "_sum_loop.h"

#define NAME sum_portable
#define TARGET
#define VECTOR_BYTES 16
#define VECTORS 4
#include "_sum_loop.h"

static bool always(void) { return true; }

#ifdef __x86_64__
#define NAME sum_avx2
#define TARGET __attribute__((target("avx2")))
#define VECTOR_BYTES 32
#define VECTORS 4
#include "_sum_loop.h"

#define NAME sum_avx512
#define TARGET __attribute__((target("avx512f")))
#define VECTOR_BYTES 64
#define VECTORS 4
#include "_sum_loop.h"

static bool has_avx2(void) { return __builtin_cpu_supports("avx2"); }
static bool has_avx512(void) { return __builtin_cpu_supports("avx512f"); }
#endif

const struct kernel KERNELS[] = {
#ifdef __x86_64__
    {"avx512", has_avx512, 256, sum_avx512},
    {"avx2", has_avx2, 128, sum_avx2},
#endif
    {"portable", always, 64, sum_portable},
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
    const size_t in_strips = width - width % kernel->strip_bytes;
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
        if (in_strips > 0)
            collided |= kernel->sum(&step, 0, in_strips);
        if (in_strips < width)
            collided |= sum_words(&step, in_strips, width);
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
