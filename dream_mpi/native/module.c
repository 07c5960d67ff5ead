/* Python bindings. They check types and shapes, and leave the arithmetic to core.h.
 * The signatures are documented in core.pyi. */
#include "buffers.h"
#include "core.h"

PyObject *py_bind(PyObject *self, PyObject *args);
PyObject *py_advance(PyObject *self, PyObject *args);
PyObject *py_tell(PyObject *self, PyObject *args);

static PyObject *py_uniforms(PyObject *Py_UNUSED(self), PyObject *args)
{
    unsigned long long seed, purpose, chain, generation;
    PyObject *o[1];
    Py_buffer v[1];
    if (!PyArg_ParseTuple(args, "KKKKO", &seed, &purpose, &chain, &generation, o) ||
        !borrow(o, v, "F1"))
        return NULL;
    stream random = stream_at(seed, purpose, chain, generation, 0);
    for (Py_ssize_t i = 0; i < v->shape[0]; i++)
        ((double *)v->buf)[i] = next_uniform(&random);
    return finish(v, COUNT(v), 1);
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
    {"bind", py_bind, METH_VARARGS, NULL},
    {"advance", py_advance, METH_VARARGS, NULL},
    {"tell", py_tell, METH_VARARGS, NULL},
    {"uniforms", py_uniforms, METH_VARARGS, NULL},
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
