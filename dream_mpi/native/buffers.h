/* NumPy arrays, through the buffer protocol, so that the build needs no NumPy headers. */
#ifndef DREAM_BUFFERS_H
#define DREAM_BUFFERS_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <string.h>

#define COUNT(array) ((int)(sizeof(array) / sizeof *(array)))

static inline void release(Py_buffer *views, int count)
{
    while (count--)
        PyBuffer_Release(views + count);
}

/* Borrows C-contiguous arrays. `layout` has two characters for each: 'f' for float64 or 'i' for
 * int64, in capitals if it is written to, and the number of its dimensions. */
static inline int borrow(PyObject **objects, Py_buffer *views, const char *layout)
{
    for (int i = 0; layout[2 * i]; i++) {
        char type = layout[2 * i];
        int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (type < 'a' ? PyBUF_WRITABLE : 0);
        if (PyObject_GetBuffer(objects[i], views + i, flags) < 0) {
            release(views, i);
            return 0;
        }
        const char *formats = type == 'f' || type == 'F' ? "d" : "lq";
        if (views[i].itemsize != 8 || !strpbrk(views[i].format, formats) ||
            views[i].ndim != layout[2 * i + 1] - '0') {
            release(views, i + 1);
            PyErr_Format(PyExc_TypeError, "array %d has the wrong type or rank", i + 1);
            return 0;
        }
    }
    return 1;
}

static inline PyObject *finish(Py_buffer *views, int count, int fits)
{
    release(views, count);
    if (!fits) {
        PyErr_SetString(PyExc_ValueError, "the arrays do not fit each other");
        return NULL;
    }
    Py_RETURN_NONE;
}

#endif
