/* Python bindings. They check types and shapes, and leave the arithmetic to core.h.
 * The signatures are documented in core.pyi. */
#include <Python.h>
#include <string.h>

#include "core.h"

#define COUNT(array) ((int)(sizeof(array) / sizeof *(array)))

static void release(Py_buffer *views, int count)
{
    while (count--)
        PyBuffer_Release(views + count);
}

/* Borrows C-contiguous arrays. `layout` has two characters for each: 'f' for float64 or 'i' for
 * int64, in capitals if it is written to, and the number of its dimensions. */
static int borrow(PyObject **objects, Py_buffer *views, const char *layout)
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

static PyObject *finish(Py_buffer *views, int count, int fits)
{
    release(views, count);
    if (!fits) {
        PyErr_SetString(PyExc_ValueError, "the arrays do not fit each other");
        return NULL;
    }
    Py_RETURN_NONE;
}

static PyObject *py_log_uniform(PyObject *Py_UNUSED(self), PyObject *args)
{
    enum { CHAIN, GENERATION, OUT };
    unsigned long long seed, purpose;
    PyObject *o[3];
    Py_buffer v[3];
    if (!PyArg_ParseTuple(args, "KKOOO", &seed, &purpose, o, o + 1, o + 2) ||
        !borrow(o, v, "i1i1F1"))
        return NULL;
    const int64_t *chain = v[CHAIN].buf, *generation = v[GENERATION].buf;
    int fits = v[CHAIN].len == v[OUT].len && v[GENERATION].len == v[OUT].len;
    for (Py_ssize_t i = 0; fits && i < v[OUT].shape[0]; i++) {
        stream random = stream_at(seed, purpose, chain[i], generation[i], 0);
        ((double *)v[OUT].buf)[i] = log(next_uniform(&random));
    }
    return finish(v, COUNT(v), fits);
}

static PyObject *py_jump(PyObject *Py_UNUSED(self), PyObject *args)
{
    enum { CHAIN, GENERATION, EPOCH, ORIGIN, ARCHIVE, SPAN, CROSSOVER, NOISE, OUT, FACTOR, KIND };
    unsigned long long seed, purpose, first_slot;
    move_settings settings;
    PyObject *o[11];
    Py_buffer v[11];
    if (!PyArg_ParseTuple(args, "KKK(idddd)OOOOOOOOOOO", &seed, &purpose, &first_slot,
                          &settings.pairs, &settings.jitter, &settings.jump_scale,
                          &settings.unit_jump, &settings.snooker, o, o + 1, o + 2, o + 3, o + 4,
                          o + 5, o + 6, o + 7, o + 8, o + 9, o + 10) ||
        !borrow(o, v, "i1i1i1f2f2i2f2f1F3F2I1"))
        return NULL;

    const int64_t *chain = v[CHAIN].buf, *generation = v[GENERATION].buf, *epoch = v[EPOCH].buf;
    Py_ssize_t rows = v[OUT].shape[0], tries = v[OUT].shape[1], d = v[ARCHIVE].shape[1];
    Py_ssize_t epochs = v[SPAN].shape[0], out_width = v[OUT].shape[2];
    settings.dimensions = d;
    settings.crossovers = v[CROSSOVER].shape[1];
    settings.noise = v[NOISE].buf;
    int fits = v[CHAIN].shape[0] == rows && v[GENERATION].shape[0] == rows &&
               v[EPOCH].shape[0] == rows && v[ORIGIN].shape[0] == rows &&
               v[KIND].shape[0] == rows && v[FACTOR].len == 8 * rows * tries &&
               v[ORIGIN].shape[1] >= d && out_width >= d && v[NOISE].shape[0] == d && d > 0 &&
               v[SPAN].shape[1] == 2 && v[CROSSOVER].shape[0] == epochs &&
               settings.crossovers > 0 && settings.pairs > 0 && settings.pairs <= MAX_PAIRS;

    for (Py_ssize_t i = 0; fits && i < rows; i++) {
        if (!(fits = epoch[i] >= 0 && epoch[i] < epochs))
            break;
        const int64_t *span = (int64_t *)v[SPAN].buf + 2 * epoch[i];
        settings.archive_size = span[1] - span[0];
        if (!(fits = span[0] >= 0 && span[1] <= v[ARCHIVE].shape[0] &&
                     settings.archive_size > 2 * settings.pairs))
            break;
        settings.archive = (double *)v[ARCHIVE].buf + span[0] * d;
        settings.crossover = (double *)v[CROSSOVER].buf + epoch[i] * settings.crossovers;

        /* Stream 0 of a step chooses the move, and stream s + 1 makes the point in slot s. */
        stream random = stream_at(seed, purpose, chain[i], generation[i], 0);
        move chosen = choose_move(&settings, &random);
        ((int64_t *)v[KIND].buf)[i] = chosen.kind;
        const double *from = (double *)v[ORIGIN].buf + i * v[ORIGIN].shape[1];
        for (Py_ssize_t k = 0; k < tries; k++) {
            random = stream_at(seed, purpose, chain[i], generation[i], first_slot + k + 1);
            double *to = (double *)v[OUT].buf + (i * tries + k) * out_width;
            ((double *)v[FACTOR].buf)[i * tries + k] =
                apply_move(&settings, chosen, &random, from, to);
        }
    }
    return finish(v, COUNT(v), fits);
}

static PyObject *py_log_prior(PyObject *Py_UNUSED(self), PyObject *args)
{
    enum { TABLE, X, OUT };
    double constant;
    PyObject *o[3];
    Py_buffer v[3];
    if (!PyArg_ParseTuple(args, "dOOO", &constant, o, o + 1, o + 2) || !borrow(o, v, "f2f2F1"))
        return NULL;
    Py_ssize_t d = v[TABLE].shape[0], width = v[X].shape[1];
    int fits = v[TABLE].shape[1] * 8 == sizeof(prior_row) && width >= d &&
               v[X].shape[0] == v[OUT].shape[0];
    for (Py_ssize_t i = 0; fits && i < v[X].shape[0]; i++)
        ((double *)v[OUT].buf)[i] =
            constant + log_prior(v[TABLE].buf, d, (double *)v[X].buf + i * width);
    return finish(v, COUNT(v), fits);
}

static PyObject *py_hymod(PyObject *Py_UNUSED(self), PyObject *args)
{
    enum { X, RAIN, EVAPORATION, OUT };
    PyObject *o[4];
    Py_buffer v[4];
    if (!PyArg_ParseTuple(args, "OOOO", o, o + 1, o + 2, o + 3) || !borrow(o, v, "f2f1f1F2"))
        return NULL;
    Py_ssize_t days = v[RAIN].shape[0];
    int fits = v[X].shape[1] == 5 && v[EVAPORATION].shape[0] == days &&
               v[OUT].shape[0] == v[X].shape[0] && v[OUT].shape[1] == days;
    for (Py_ssize_t i = 0; fits && i < v[X].shape[0]; i++)
        hymod((double *)v[X].buf + 5 * i, v[RAIN].buf, v[EVAPORATION].buf, days,
              (double *)v[OUT].buf + days * i);
    return finish(v, COUNT(v), fits);
}

static PyObject *py_lotka_volterra(PyObject *Py_UNUSED(self), PyObject *args)
{
    enum { X, TIMES, OUT };
    PyObject *o[3];
    Py_buffer v[3];
    if (!PyArg_ParseTuple(args, "OOO", o, o + 1, o + 2) || !borrow(o, v, "f2f1F3"))
        return NULL;
    Py_ssize_t count = v[TIMES].shape[0];
    int fits = v[X].shape[1] == 6 && v[OUT].shape[0] == v[X].shape[0] &&
               v[OUT].shape[1] == count && v[OUT].shape[2] == 2;
    for (Py_ssize_t i = 0; fits && i < v[X].shape[0]; i++)
        lotka_volterra((double *)v[X].buf + 6 * i, v[TIMES].buf, count,
                       (double *)v[OUT].buf + 2 * count * i);
    return finish(v, COUNT(v), fits);
}

static PyMethodDef methods[] = {
    {"log_uniform", py_log_uniform, METH_VARARGS, NULL},
    {"jump", py_jump, METH_VARARGS, NULL},
    {"log_prior", py_log_prior, METH_VARARGS, NULL},
    {"hymod", py_hymod, METH_VARARGS, NULL},
    {"lotka_volterra", py_lotka_volterra, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef module = {
    .m_base = PyModuleDef_HEAD_INIT,
    .m_name = "core",
    .m_doc = "The C core of dream_mpi.",
    .m_methods = methods,
};

PyMODINIT_FUNC PyInit_core(void) { return PyModuleDef_Init(&module); }
