/* Python bindings for the built-in models and their signatures. */
#include "buffers.h"
#include "core.h"
#include "gillespie.h"
#include "watershed.h"

static const struct {
    const char *name;
    watershed *run;
    Py_ssize_t parameters;
} watersheds[] = {{"hymod", hymod, 5}, {"hmodel", hmodel, 7}, {"sacsma", sacsma, 17}};

PyObject *py_watershed(PyObject *Py_UNUSED(self), PyObject *args)
{
    enum { X, RAIN, EVAPORATION, OUT, LEDGERS };
    const char *name;
    PyObject *o[5];
    Py_buffer v[5];
    if (!PyArg_ParseTuple(args, "sOOOOO", &name, o, o + 1, o + 2, o + 3, o + 4) ||
        !borrow(o, v, "f2f1f1F2F2"))
        return NULL;
    int which = 0;
    while (which < COUNT(watersheds) && strcmp(name, watersheds[which].name))
        which++;
    Py_ssize_t days = v[RAIN].shape[0], n = v[X].shape[0], width = v[X].shape[1];
    int fits = which < COUNT(watersheds) && width == watersheds[which].parameters &&
               v[EVAPORATION].shape[0] == days && v[OUT].shape[0] == n && v[OUT].shape[1] == days &&
               v[LEDGERS].len == n * (Py_ssize_t)sizeof(ledger);
    for (Py_ssize_t i = 0; fits && i < n; i++)
        ((ledger *)v[LEDGERS].buf)[i] =
            watersheds[which].run((double *)v[X].buf + width * i, v[RAIN].buf, v[EVAPORATION].buf,
                                  days, (double *)v[OUT].buf + days * i);
    return finish(v, COUNT(v), fits);
}

PyObject *py_flow_signatures(PyObject *Py_UNUSED(self), PyObject *args)
{
    enum { DISCHARGE, LOG_FLOWS, OUT };
    PyObject *o[3];
    Py_buffer v[3];
    if (!PyArg_ParseTuple(args, "OOO", o, o + 1, o + 2) || !borrow(o, v, "f1f1F1"))
        return NULL;
    int fits = v[OUT].shape[0] == 3;
    if (fits) {
        double *out = v[OUT].buf;
        out[0] = baseflow_index(v[DISCHARGE].buf, v[DISCHARGE].shape[0]);
        fit_flow_duration(v[LOG_FLOWS].buf, v[LOG_FLOWS].shape[0], out + 1);
    }
    return finish(v, COUNT(v), fits);
}

PyObject *py_lotka_volterra(PyObject *Py_UNUSED(self), PyObject *args)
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

PyObject *py_gillespie(PyObject *Py_UNUSED(self), PyObject *args)
{
    enum { TERMS, CHANGES, RATES, START, OUT };
    long long most_events;
    unsigned long long seed;
    double duration;
    PyObject *o[5];
    Py_buffer v[5];
    if (!PyArg_ParseTuple(args, "LKdOOOOO", &most_events, &seed, &duration, o, o + 1, o + 2, o + 3,
                          o + 4) ||
        !borrow(o, v, "i2f2f2f1F2"))
        return NULL;
    network net = {v[CHANGES].shape[1], v[CHANGES].shape[0], most_events, v[TERMS].buf,
                   v[CHANGES].buf};
    Py_ssize_t count = v[RATES].shape[0], terms = v[TERMS].shape[0];
    int fits = net.reactions && v[RATES].shape[1] == net.reactions && v[OUT].shape[0] == count &&
               v[START].shape[0] == net.species && v[OUT].shape[1] == net.species && terms &&
               v[TERMS].shape[1] == 3 && net.terms[3 * (terms - 1)] == -1;
    for (Py_ssize_t i = 0; fits && i < terms; i++)
        fits = net.terms[3 * i + 1] >= 0 && net.terms[3 * i + 1] < net.species;
    if (!fits)
        return finish(v, COUNT(v), fits);
    int64_t events = gillespie(&net, v[RATES].buf, count, v[START].buf, duration, seed, v[OUT].buf);
    release(v, COUNT(v));
    return events < 0 ? PyErr_NoMemory() : PyLong_FromLongLong(events);
}
