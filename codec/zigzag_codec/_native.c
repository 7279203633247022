/* The Python binding of the compiled kernels.
 *
 * Guarantee: no arguments make `run` touch memory outside the buffers it was given, or
 * write to an input. It checks the whole plan against them on every call, before the
 * first write. The plan is immutable and the buffers stay exported, so the checks still
 * hold once the GIL is released. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include <stdlib.h>
#include <string.h>

#include "_sum.h"

/* Raises ValueError and evaluates to false. */
#define REFUSE(...) (PyErr_Format(PyExc_ValueError, __VA_ARGS__), false)

static const struct kernel *find_kernel(const char *name)
{
    for (size_t i = 0; i < KERNEL_COUNT; i++)
        if (strcmp(KERNELS[i].name, name) == 0 && KERNELS[i].supported())
            return &KERNELS[i];
    PyErr_Format(PyExc_ValueError, "No kernel named '%s' runs on this processor.", name);
    return NULL;
}

/* Also counts the scratch rows that the plan uses. */
static bool check_instructions(struct job *job, const struct slot *slots)
{
    const struct slot scratch = {SCRATCH_ROWS, OUTPUT};
    size_t terms = 0;
    job->scratch_rows = 0;
    for (size_t i = 0; i < job->instruction_count; i++) {
        const struct instruction instruction = job->instructions[i];
        if (instruction.op > STORE_CHECKED)
            return REFUSE("Instruction %zu has the unknown op %d.", i, instruction.op);
        if (instruction.slot > job->buffer_count)
            return REFUSE("Instruction %zu names slot %d of %zu.", i, instruction.slot, job->buffer_count);
        const struct slot slot = instruction.slot == job->buffer_count ? scratch : slots[instruction.slot];
        if (instruction.row >= slot.rows)
            return REFUSE("Instruction %zu names row %d of %d.", i, instruction.row, slot.rows);
        if (instruction.slot == job->buffer_count && instruction.row >= job->scratch_rows)
            job->scratch_rows = instruction.row + 1u;
        if (instruction.op < STORE) {
            if (++terms > MAX_TERMS)
                return REFUSE("Instruction %zu makes a step of more than %d terms.", i, MAX_TERMS);
            continue;
        }
        if (!(slot.role & OUTPUT))
            return REFUSE("Instruction %zu stores to buffer %d, an input.", i, instruction.slot);
        if (terms == 0)
            return REFUSE("Instruction %zu stores a sum of no terms.", i);
        terms = 0;
    }
    return terms == 0 || REFUSE("The last %zu terms are never stored.", terms);
}

static bool overlap(const Py_buffer *a, const Py_buffer *b)
{
    const uintptr_t a_begin = (uintptr_t)a->buf, b_begin = (uintptr_t)b->buf;
    return a_begin < b_begin + (size_t)b->len && b_begin < a_begin + (size_t)a->len;
}

static bool check_buffers(const struct job *job, const struct slot *slots, const Py_buffer *views)
{
    for (size_t i = 0; i < job->buffer_count; i++) {
        const size_t size = (size_t)views[i].len;
        if (size % job->row_bytes != 0 || size / job->row_bytes != slots[i].rows) /* A product could overflow. */
            return REFUSE("Buffer %zu has %zu bytes, not %d rows of %zu.", i, size, slots[i].rows, job->row_bytes);
        if (!(slots[i].role & OUTPUT))
            continue;
        if (views[i].readonly)
            return REFUSE("Buffer %zu is an output, but it is read-only.", i);
        for (size_t other = 0; other < job->buffer_count; other++)
            if (other != i && overlap(&views[i], &views[other]))
                return REFUSE("Buffer %zu is an output and overlaps buffer %zu, counting inputs first.", i, other);
    }
    return true;
}

/* Fills in what `job` takes from the plan and the sizes, and checks all of that. */
static bool read_plan(struct job *job, PyObject *slots, PyObject *instructions, Py_ssize_t buffer_count,
                      Py_ssize_t row_bytes)
{
    if (row_bytes <= 0 || row_bytes % WORD_BYTES != 0)
        return REFUSE("A row has a positive multiple of %d bytes, not %zd.", WORD_BYTES, row_bytes);
    if (buffer_count > MAX_BUFFERS)
        return REFUSE("A plan runs on at most %d buffers, not %zd.", MAX_BUFFERS, buffer_count);
    const size_t slots_bytes = (size_t)PyBytes_Size(slots), instructions_bytes = (size_t)PyBytes_Size(instructions);
    if (slots_bytes != (size_t)buffer_count * sizeof(struct slot))
        return REFUSE("%zu bytes of slots do not describe %zd buffers.", slots_bytes, buffer_count);
    if (instructions_bytes % sizeof(struct instruction) != 0)
        return REFUSE("%zu bytes are not a whole number of instructions.", instructions_bytes);

    job->instructions = (const struct instruction *)PyBytes_AsString(instructions);
    job->instruction_count = instructions_bytes / sizeof(struct instruction);
    job->buffer_count = (size_t)buffer_count;
    job->row_bytes = (size_t)row_bytes;
    job->tile_bytes = row_bytes < TILE_BYTES ? (size_t)row_bytes : TILE_BYTES;
    return check_instructions(job, (const struct slot *)PyBytes_AsString(slots));
}

static PyObject *run_on_views(const struct kernel *kernel, struct job *job, const struct slot *slots,
                              const Py_buffer *views, uint64_t mask)
{
    if (!check_buffers(job, slots, views))
        return NULL;
    for (size_t i = 0; i < job->buffer_count; i++) {
        job->buffers[i] = views[i].buf;
        job->masks[i] = slots[i].role & MASKED ? mask : 0;
    }
    /* Zeroed, so that a plan which reads a row before storing it cannot leak the heap. */
    uint8_t *allocation = calloc(1, job->scratch_rows * job->tile_bytes + CACHE_LINE_BYTES);
    if (allocation == NULL)
        return PyErr_NoMemory();
    job->scratch = allocation + -(uintptr_t)allocation % CACHE_LINE_BYTES;

    bool collided;
    Py_BEGIN_ALLOW_THREADS
    collided = run_job(kernel, job);
    Py_END_ALLOW_THREADS

    free(allocation);
    return PyBool_FromLong(collided);
}

static bool export_buffer(PyObject *buffers, size_t index, Py_buffer *view)
{
    /* An owned reference: exporting can run Python code, which could change the list. */
    PyObject *buffer = PySequence_GetItem(buffers, (Py_ssize_t)index);
    const bool exported = buffer != NULL && PyObject_GetBuffer(buffer, view, PyBUF_SIMPLE) == 0;
    Py_XDECREF(buffer);
    return exported;
}

static PyObject *run(PyObject *Py_UNUSED(module), PyObject *args)
{
    const char *name;
    PyObject *slots, *instructions, *buffers, *mask_object;
    Py_ssize_t row_bytes;
    if (!PyArg_ParseTuple(args, "sSSO!nO!:run", &name, &slots, &instructions, &PyList_Type, &buffers, &row_bytes,
                          &PyLong_Type, &mask_object))
        return NULL;
    const uint64_t mask = PyLong_AsUnsignedLongLong(mask_object);
    if (PyErr_Occurred())
        return NULL;
    const struct kernel *kernel = find_kernel(name);
    struct job job;
    if (kernel == NULL || !read_plan(&job, slots, instructions, PyList_Size(buffers), row_bytes))
        return NULL;

    Py_buffer views[MAX_BUFFERS];
    size_t exported = 0;
    while (exported < job.buffer_count && export_buffer(buffers, exported, &views[exported]))
        exported++;
    PyObject *result = NULL;
    if (exported == job.buffer_count)
        result = run_on_views(kernel, &job, (const struct slot *)PyBytes_AsString(slots), views, mask);
    while (exported > 0)
        PyBuffer_Release(&views[--exported]);
    return result;
}

static PyObject *kernels(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args))
{
    PyObject *names = PyList_New(0);
    for (size_t i = 0; names != NULL && i < KERNEL_COUNT; i++) {
        if (!KERNELS[i].supported())
            continue;
        PyObject *name = PyUnicode_FromString(KERNELS[i].name);
        if (name == NULL || PyList_Append(names, name) < 0)
            Py_CLEAR(names);
        Py_XDECREF(name);
    }
    return names;
}

static PyMethodDef methods[] = {
    {"kernels", kernels, METH_NOARGS, "The compiled kernels that this processor runs, fastest first."},
    {"run", run, METH_VARARGS, "Run a plan. Returns whether a checked step met a mask collision."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef module = {
    .m_base = PyModuleDef_HEAD_INIT,
    .m_name = "zigzag_codec._native",
    .m_doc = "Signed sums of rows modulo 2^64 - 1.",
    .m_methods = methods,
};

PyMODINIT_FUNC PyInit__native(void) { return PyModuleDef_Init(&module); }
