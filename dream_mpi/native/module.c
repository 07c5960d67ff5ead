/* Python bindings. They check types and shapes, and leave the arithmetic to core.h.
 * The signatures are documented in core.pyi. */
#include "buffers.h"
#include "core.h"
#include "deadlock.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

typedef PyObject *binding(PyObject *self, PyObject *args);
binding py_bind, py_advance, py_foresee, py_tell;                          /* in bind.c */
binding py_watershed, py_flow_signatures, py_lotka_volterra, py_gillespie; /* in bind_models.c */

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

static pid_t guarded; /* the process that is in a run, so that its forks may exit freely */

static void refuse_quiet_exit(void)
{
    if (guarded != getpid())
        return;
    fputs("Error: compiled code in the model ended the process, as Fortran's STOP does. Make it "
          "return NaN instead. The last checkpoint is whole.\n",
          stderr);
    fflush(NULL);
    _exit(1);
}

static PyObject *py_guard_exit(PyObject *Py_UNUSED(self), PyObject *on)
{
    static int registered;
    if (!registered)
        registered = atexit(refuse_quiet_exit) == 0;
    guarded = on == Py_True ? getpid() : 0;
    Py_RETURN_NONE;
}

static void allow_exit(void) { guarded = 0; }

static PyObject *py_watch_for_deadlock(PyObject *Py_UNUSED(self), PyObject *args)
{
    unsigned long long first, stop, abort_job, world;
    const char *message;
    deadlock_watch watch;
    if (!PyArg_ParseTuple(args, "(KKKK)diis", &first, &stop, &abort_job, &world,
                          &watch.seconds_apart, &watch.looks, &watch.status, &message))
        return NULL;
    watch.first = (uintptr_t)first;
    watch.stop = (uintptr_t)stop;
    watch.abort = (int (*)(uintptr_t, int))(uintptr_t)abort_job;
    watch.world = (uintptr_t)world;
    watch.before_abort = allow_exit;
    snprintf(watch.message, sizeof(watch.message), "%s", message);
    watch_for_deadlock(&watch);
    Py_RETURN_NONE;
}

static PyObject *py_end_deadlock_watch(PyObject *Py_UNUSED(self), PyObject *Py_UNUSED(args))
{
    end_deadlock_watch();
    Py_RETURN_NONE;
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

static PyObject *py_to_coordinates(PyObject *Py_UNUSED(self), PyObject *args)
{
    enum { AXES, BENDS, X, OUT, JACOBIAN };
    PyObject *o[5];
    Py_buffer v[5];
    if (!PyArg_ParseTuple(args, "OOOOO", o, o + 1, o + 2, o + 3, o + 4) ||
        !borrow(o, v, "f2f2f2F2F1"))
        return NULL;
    Py_ssize_t n = v[X].shape[0], d = v[X].shape[1];
    coordinates map = {d, v[BENDS].shape[0], v[AXES].buf, v[BENDS].buf};
    int fits = v[AXES].len == d * (Py_ssize_t)sizeof(axis) && v[BENDS].shape[1] == 1 + 2 * d &&
               v[OUT].len == v[X].len && v[JACOBIAN].shape[0] == n;
    for (Py_ssize_t i = 0; fits && i < n; i++)
        ((double *)v[JACOBIAN].buf)[i] =
            to_coordinates(&map, (double *)v[X].buf + i * d, (double *)v[OUT].buf + i * d);
    return finish(v, COUNT(v), fits);
}

static PyObject *py_gaussian(PyObject *Py_UNUSED(self), PyObject *args)
{
    enum { ERRORS, OBSERVED, SIMULATED, X, OUT };
    double constant;
    int logs;
    PyObject *o[5];
    Py_buffer v[5];
    if (!PyArg_ParseTuple(args, "dpOOOOO", &constant, &logs, o, o + 1, o + 2, o + 3, o + 4) ||
        !borrow(o, v, "f2f2f2f2F1"))
        return NULL;
    const error_model *errors = v[ERRORS].buf;
    Py_ssize_t rows = v[OBSERVED].shape[0], series = v[OBSERVED].shape[1], d = v[X].shape[1];
    Py_ssize_t n = v[OUT].shape[0];
    int fits = v[ERRORS].len == series * (Py_ssize_t)sizeof(error_model) && v[X].shape[0] == n &&
               v[SIMULATED].shape[0] == n && v[SIMULATED].shape[1] == rows * series;
    for (Py_ssize_t s = 0; fits && s < series; s++)
        fits = errors[s].source != SIGMA_FROM_POINT || (errors[s].value >= 0 && errors[s].value < d);
    for (Py_ssize_t i = 0; fits && i < n; i++)
        ((double *)v[OUT].buf)[i] =
            constant + gaussian(errors, series, v[OBSERVED].buf, rows, logs,
                                (double *)v[SIMULATED].buf + i * rows * series,
                                (double *)v[X].buf + i * d);
    return finish(v, COUNT(v), fits);
}

static PyObject *py_whiten(PyObject *Py_UNUSED(self), PyObject *args)
{
    enum { PHI, VALUES, SPREADS, INNOVATIONS, SCALES };
    double first_spread;
    PyObject *o[5];
    Py_buffer v[5];
    if (!PyArg_ParseTuple(args, "dOOOOO", &first_spread, o, o + 1, o + 2, o + 3, o + 4) ||
        !borrow(o, v, "f1f1f1F1F1"))
        return NULL;
    int fits = v[PHI].shape[0] <= MAX_ORDER;
    for (int i = SPREADS; i <= SCALES; i++)
        fits &= v[i].len == v[VALUES].len;
    if (fits)
        whiten(v[PHI].buf, (int)v[PHI].shape[0], first_spread, v[VALUES].buf, v[SPREADS].buf,
               v[VALUES].shape[0], v[INNOVATIONS].buf, v[SCALES].buf);
    return finish(v, COUNT(v), fits);
}

static PyObject *py_from_coordinates(PyObject *Py_UNUSED(self), PyObject *args)
{
    enum { AXES, BENDS, Y };
    PyObject *o[3];
    Py_buffer v[3];
    if (!PyArg_ParseTuple(args, "OOO", o, o + 1, o + 2) || !borrow(o, v, "f2f2F2"))
        return NULL;
    Py_ssize_t d = v[Y].shape[1];
    coordinates map = {.dimensions = d, .axes = v[AXES].buf, .bends = v[BENDS].buf,
                       .bend_count = v[BENDS].shape[0]};
    int fits = v[AXES].len == d * (Py_ssize_t)sizeof(axis) && v[BENDS].shape[1] == 1 + 2 * d;
    for (Py_ssize_t i = 0; fits && i < v[Y].shape[0]; i++)
        from_coordinates(&map, (double *)v[Y].buf + d * i);
    return finish(v, COUNT(v), fits);
}

static PyMethodDef methods[] = {
    {"bind", py_bind, METH_VARARGS, NULL},
    {"advance", py_advance, METH_VARARGS, NULL},
    {"foresee", py_foresee, METH_VARARGS, NULL},
    {"to_coordinates", py_to_coordinates, METH_VARARGS, NULL},
    {"from_coordinates", py_from_coordinates, METH_VARARGS, NULL},
    {"tell", py_tell, METH_VARARGS, NULL},
    {"uniforms", py_uniforms, METH_VARARGS, NULL},
    {"guard_exit", py_guard_exit, METH_O, NULL},
    {"watch_for_deadlock", py_watch_for_deadlock, METH_VARARGS, NULL},
    {"end_deadlock_watch", py_end_deadlock_watch, METH_NOARGS, NULL},
    {"log_prior", py_log_prior, METH_VARARGS, NULL},
    {"gaussian", py_gaussian, METH_VARARGS, NULL},
    {"whiten", py_whiten, METH_VARARGS, NULL},
    {"watershed", py_watershed, METH_VARARGS, NULL},
    {"flow_signatures", py_flow_signatures, METH_VARARGS, NULL},
    {"lotka_volterra", py_lotka_volterra, METH_VARARGS, NULL},
    {"gillespie", py_gillespie, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef module = {
    .m_base = PyModuleDef_HEAD_INIT,
    .m_name = "core",
    .m_doc = "The C core of dream_mpi.",
    .m_methods = methods,
};

PyMODINIT_FUNC PyInit_core(void) { return PyModuleDef_Init(&module); }
