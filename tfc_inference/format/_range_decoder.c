/* The inner loop of range_decoder.py, which does without this where there is no compiler. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>

/* Replaces each median in `places` by the place of the symbol that is found there.
 * `cdf` is int32, and each of its tables rises from 0 to 2^16, so a search stays inside it. */
static PyObject *decode(PyObject *module, PyObject *arguments) {
  Py_buffer string, cdf, places;
  unsigned long long offset, width;
  Py_ssize_t taken;
  if (!PyArg_ParseTuple(arguments, "y*y*w*KKn", &string, &cdf, &places, &offset, &width, &taken)) {
    return NULL;
  }
  const uint8_t *bytes = string.buf;
  const int32_t *sums = cdf.buf;
  const Py_ssize_t last = cdf.len / (Py_ssize_t)sizeof(int32_t) - 2;
  Py_ssize_t *place = places.buf;
  const Py_ssize_t *end = place + places.len / (Py_ssize_t)sizeof(Py_ssize_t);
  Py_BEGIN_ALLOW_THREADS
  for (; place < end && 0 <= *place && *place <= last; place++) {
    Py_ssize_t at = *place;
    while (at > 0 && offset < (width * sums[at] >> 16)) at--;
    while (at < last && offset >= (width * sums[at + 1] >> 16)) at++;
    const uint64_t below = width * sums[at] >> 16;
    width = (width * sums[at + 1] >> 16) - below;
    offset -= below;
    if (width <= 1 << 16) {
      const int is_inside = 0 <= taken && taken < string.len / 2;
      offset = offset << 16 | (is_inside ? bytes[2 * taken] << 8 | bytes[2 * taken + 1] : 0);
      width <<= 16;
      taken++;
    }
    *place = at;
  }
  Py_END_ALLOW_THREADS
  PyBuffer_Release(&string);
  PyBuffer_Release(&cdf);
  PyBuffer_Release(&places);
  if (place < end) return PyErr_Format(PyExc_IndexError, "a place lies outside the tables");
  return Py_BuildValue("KKn", offset, width, taken);
}

static PyMethodDef methods[] = {{"decode", decode, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_range_decoder", NULL, 0, methods};

PyMODINIT_FUNC PyInit__range_decoder(void) { return PyModule_Create(&definition); }
