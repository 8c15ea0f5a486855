// The Python extension. It is private: its callers give it arrays of the right types and shapes.

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <time.h>

#include "range_decoder.h"

// A call without the GIL. Its job is the tuple (program, index into INSTRUCTION_SETS, threads,
// rate index, height, width).
typedef struct {
  Job job;
  Py_buffer program;
  int instruction_set;
  PyThreadState *thread;
  time_t last_look;
} Call;

#define JOB "(y*iiiii)"
#define JOB_OF(call)                                                                  \
  &call.program, &call.instruction_set, &call.job.threads, &call.job.rate_index, \
      &call.job.height, &call.job.width

// Lets Ctrl-C in once a second. Taking the GIL more often would mean waiting for other threads.
static bool is_interrupted(void *caller) {
  Call *call = caller;
  if (time(NULL) == call->last_look) return false;
  PyEval_RestoreThread(call->thread);
  const bool has_raised = PyErr_CheckSignals();
  call->thread = PyEval_SaveThread();
  call->last_look = time(NULL);
  return has_raised;
}

static const Job *begin(Call *call) {
  const Kernels *kernels[MOST_KERNELS];
  list_kernels(kernels);
  call->job.program = call->program.buf;
  call->job.kernels = kernels[call->instruction_set];
  call->job.is_interrupted = is_interrupted;
  call->job.caller = call;
  call->last_look = time(NULL);
  call->thread = PyEval_SaveThread();
  return &call->job;
}

// Releases the buffers, up to a NULL. Returns whether the file was whole, or raises.
static PyObject *end(Call *call, Status status, Py_buffer *const buffers[]) {
  PyEval_RestoreThread(call->thread);
  PyBuffer_Release(&call->program);
  while (*buffers) PyBuffer_Release(*buffers++);
  if (status == NO_MEMORY) return PyErr_NoMemory();
  return status == INTERRUPTED ? NULL : PyBool_FromLong(status == OK);
}

static String as_string(Py_buffer buffer) { return (String){buffer.buf, (size_t)buffer.len}; }

// (program, head)
static PyObject *py_count_channels(PyObject *module, PyObject *arguments) {
  Py_buffer program, head;
  if (!PyArg_ParseTuple(arguments, "y*y*", &program, &head)) return NULL;
  const int channels = count_channels(program.buf, as_string(head));
  PyBuffer_Release(&program);
  PyBuffer_Release(&head);
  return PyLong_FromLong(channels);
}

// (job, string, channels, y)
static PyObject *py_decode_symbols(PyObject *module, PyObject *arguments) {
  Call call;
  Py_buffer string, y;
  int channels;
  if (!PyArg_ParseTuple(arguments, JOB "y*iw*", JOB_OF(call), &string, &channels, &y)) return NULL;
  const Status status = decode_symbols(begin(&call), as_string(string), channels, y.buf);
  return end(&call, status, (Py_buffer *[]){&string, &y, NULL});
}

// (job, y or blocks, the channels of y or 0 for blocks, adaptation, rgb)
static PyObject *py_draw_pixels(PyObject *module, PyObject *arguments) {
  Call call;
  Py_buffer input, adaptation, rgb;
  int channels;
  if (!PyArg_ParseTuple(arguments, JOB "y*iy*w*", JOB_OF(call), &input, &channels, &adaptation,
                        &rgb)) {
    return NULL;
  }
  const Latents latents =
      channels ? (Latents){.y = input.buf, .channels = channels} : (Latents){.blocks = input.buf};
  const Status status = draw_pixels(begin(&call), latents, as_string(adaptation), rgb.buf);
  return end(&call, status, (Py_buffer *[]){&input, &adaptation, &rgb, NULL});
}

// (job, y, channels, blocks)
static PyObject *py_draw_blocks(PyObject *module, PyObject *arguments) {
  Call call;
  Py_buffer y, blocks;
  int channels;
  if (!PyArg_ParseTuple(arguments, JOB "y*iw*", JOB_OF(call), &y, &channels, &blocks)) return NULL;
  const Latents latents = {.y = y.buf, .channels = channels};
  const Status status = draw_blocks(begin(&call), latents, blocks.buf);
  return end(&call, status, (Py_buffer *[]){&y, &blocks, NULL});
}

// (job, shift, levels, seed, rgb)
static PyObject *py_add_grain(PyObject *module, PyObject *arguments) {
  Call call;
  Py_buffer levels, rgb;
  int shift;
  unsigned seed;
  if (!PyArg_ParseTuple(arguments, JOB "iy*Iw*", JOB_OF(call), &shift, &levels, &seed, &rgb)) {
    return NULL;
  }
  const Status status = add_grain(begin(&call), (Grain){shift, levels.buf, seed}, rgb.buf);
  return end(&call, status, (Py_buffer *[]){&levels, &rgb, NULL});
}

// (string, sums, places, offset, width, taken): the inner loop of range_decoder.py, for the models
// that NumPy decodes. Replaces each median in `places` by the place of the symbol that is found
// there, and returns the new (offset, width, taken).
static PyObject *py_read_places(PyObject *module, PyObject *arguments) {
  Py_buffer string, sums, places;
  unsigned long long offset, width;
  Py_ssize_t taken;
  if (!PyArg_ParseTuple(arguments, "y*y*w*KKn", &string, &sums, &places, &offset, &width, &taken)) {
    return NULL;
  }
  RangeDecoder decoder = {.string = as_string(string), .offset = offset, .width = width,
                          .taken = (size_t)taken};
  Py_ssize_t *place = places.buf, *last = place + places.len / sizeof *place;
  Py_BEGIN_ALLOW_THREADS
  for (; place < last; place++) *place = read_place(&decoder, sums.buf, *place);
  Py_END_ALLOW_THREADS
  PyBuffer_Release(&string);
  PyBuffer_Release(&sums);
  PyBuffer_Release(&places);
  return Py_BuildValue("KKn", (unsigned long long)decoder.offset, (unsigned long long)decoder.width,
                       (Py_ssize_t)decoder.taken);
}

// (): the names of those that this processor has, the widest first.
static PyObject *py_instruction_sets(PyObject *module, PyObject *arguments) {
  const Kernels *kernels[MOST_KERNELS];
  const int count = list_kernels(kernels);
  PyObject *names = PyTuple_New(count);
  for (int index = 0; names && index < count; index++) {
    PyObject *name = PyUnicode_FromString(kernels[index]->name);
    if (!name || PyTuple_SetItem(names, index, name)) Py_CLEAR(names);
  }
  return names;
}

#define METHOD(name) {#name, py_##name, METH_VARARGS, NULL}
static PyMethodDef methods[] = {
    METHOD(count_channels), METHOD(decode_symbols), METHOD(draw_pixels), METHOD(draw_blocks),
    METHOD(add_grain), METHOD(read_places), METHOD(instruction_sets), {NULL, NULL, 0, NULL}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_decoder", .m_methods = methods};

PyMODINIT_FUNC PyInit__decoder(void) {
  PyObject *module = PyModule_Create(&definition);
  if (module && PyModule_AddIntConstant(module, "PROGRAM_LAYOUT", PROGRAM_LAYOUT)) Py_CLEAR(module);
  return module;
}
