/* Python bindings for the step. A population's arrays are checked and borrowed once. */
#include "buffers.h"
#include "core.h"

#define CAPSULE "dream_mpi.population"
#define MAX_ARRAYS 32

typedef struct {
    population p;
    Py_buffer views[MAX_ARRAYS];
    int borrowed;
} handle;

static void free_handle(handle *h)
{
    release(h->views, h->borrowed);
    PyMem_Free(h);
}

static void free_capsule(PyObject *capsule) { free_handle(PyCapsule_GetPointer(capsule, CAPSULE)); }

/* These do nothing once an error is set, so that their caller need check only at the end. */
static PyObject *entry(PyObject *dict, const char *name)
{
    PyObject *found = PyErr_Occurred() ? NULL : PyDict_GetItemString(dict, name);
    if (!found && !PyErr_Occurred())
        PyErr_SetString(PyExc_KeyError, name);
    return found;
}

static double real(PyObject *dict, const char *name)
{
    PyObject *found = entry(dict, name);
    return found ? PyFloat_AsDouble(found) : 0;
}

static int64_t whole(PyObject *dict, const char *name, int64_t least)
{
    PyObject *found = entry(dict, name);
    int64_t value = found ? PyLong_AsLongLong(found) : least;
    if (value < least && !PyErr_Occurred())
        PyErr_Format(PyExc_ValueError, "%s is too small", name);
    return value;
}

static void *array(handle *h, PyObject *dict, const char *name, const char *layout, int64_t size)
{
    PyObject *found = entry(dict, name);
    Py_buffer *view = h->views + h->borrowed;
    if (!found || !borrow(&found, view, layout))
        return NULL;
    h->borrowed++;
    if (view->len != 8 * size)
        PyErr_Format(PyExc_ValueError, "%s has the wrong size", name);
    return view->buf;
}

/* Borrows any number of column indices, each of which must lie within a point. */
static subset columns(handle *h, PyObject *dict, const char *name)
{
    PyObject *found = entry(dict, name);
    subset some = {NULL, found ? PyObject_Length(found) : 0};
    some.columns = array(h, dict, name, "i1", some.count);
    for (int64_t i = 0; !PyErr_Occurred() && i < some.count; i++)
        if (some.columns[i] < 0 || some.columns[i] >= h->p.dimensions)
            PyErr_Format(PyExc_ValueError, "%s has a column too many", name);
    return some;
}

static void check_moves(const population *p, int64_t archive_rows)
{
    int fits = p->moves.pairs <= MAX_PAIRS;
    int64_t fewest = p->moves.pairs == 1 && p->moves.snooker > 0 ? 3 : 2 * p->moves.pairs;
    fits &= !p->in_halves || (p->chains / 2 >= fewest && p->tries == 1);
    for (const int64_t *span = p->span; span < p->span + 2 * p->epochs; span += 2)
        fits &= span[0] >= 0 && span[1] <= archive_rows && span[1] - span[0] >= fewest;
    if (!fits)
        PyErr_SetString(PyExc_ValueError, "the archive does not fit the moves");
}

PyObject *py_bind(PyObject *Py_UNUSED(self), PyObject *args)
{
    PyObject *numbers, *arrays;
    if (!PyArg_ParseTuple(args, "O!O!", &PyDict_Type, &numbers, &PyDict_Type, &arrays))
        return NULL;
    handle *h = PyMem_Calloc(1, sizeof(handle));
    if (!h)
        return PyErr_NoMemory();
    population *p = &h->p;

    p->seed = (uint64_t)whole(numbers, "seed", 0);
    int64_t n = p->chains = whole(numbers, "chains", 1);
    int64_t d = p->dimensions = whole(numbers, "dimensions", 1);
    p->moves.space.dimensions = p->moves.row_width = d;
    p->tries = whole(numbers, "tries", 1);
    p->first_ticket = whole(numbers, "first_ticket", 0);
    p->lag = whole(numbers, "lag", 1);
    p->epoch_length = whole(numbers, "archive_every", 1);
    p->epochs = whole(numbers, "epochs", 1);
    p->window_length = whole(numbers, "window_length", 1);
    p->prior_constant = real(numbers, "prior_constant");
    p->moves.crossovers = whole(numbers, "crossovers", 1);
    p->moves.pairs = (int)whole(numbers, "pairs", 1);
    p->moves.jitter = real(numbers, "jitter");
    p->moves.jump_scale = real(numbers, "jump_scale");
    p->by_halves = whole(numbers, "by_halves", 0);
    p->step_count = whole(numbers, "step_count", 1);
    p->mixture_size = p->moves.walk_size = whole(numbers, "mixture_size", 0);
    p->moves.snooker = real(numbers, "snooker");
    p->moves.random_swap = real(numbers, "random_swap");
    p->in_halves = whole(numbers, "in_halves", 0);
    p->archive_jumps = real(numbers, "archive_jumps");
    p->first_hop = p->in_halves ? whole(numbers, "first_hop", 0) : 0;
    p->walks = whole(numbers, "walks", 0);

    int64_t rows = whole(numbers, "archive_rows", 1), slots = n * (2 * p->tries - 1);
    space *s = &p->moves.space;
    s->bounds = whole(numbers, "bounds", 0);
    s->prior = array(h, arrays, "prior", "f2", d * (int64_t)sizeof(prior_row) / 8);
    s->rows = array(h, arrays, "space", "f2", d * (int64_t)sizeof(dimension) / 8);
    s->free = columns(h, arrays, "free");
    s->jumping = columns(h, arrays, "jumping");
    s->stepped = columns(h, arrays, "stepped");
    s->permuted = columns(h, arrays, "permuted");
    p->archive = array(h, arrays, "archive", "f2", rows * d);
    p->span = array(h, arrays, "span", "i2", 2 * p->epochs);
    p->crossover = array(h, arrays, "crossover", "f2", p->epochs * p->moves.crossovers);
    p->moves.noise = array(h, arrays, "noise", "f1", d);
    p->status = array(h, arrays, "status", "I2", n * (int64_t)sizeof(chain_status) / 8);
    p->current = array(h, arrays, "current", "F2", n * (d + EXTRAS));
    p->slots = array(h, arrays, "slots", "F2", slots * (d + EXTRAS));
    p->factor = array(h, arrays, "factor", "F1", slots);
    p->waiting = array(h, arrays, "waiting", "I1", slots);
    p->window_states = array(h, arrays, "window_states", "F3", p->window_length * n * (d + EXTRAS));
    p->window_moves = array(h, arrays, "window_moves", "I2", p->window_length * n);
    p->asked_tickets = array(h, arrays, "asked_tickets", "I1", n * p->tries);
    p->asked_points = array(h, arrays, "asked_points", "F2", n * p->tries * d);
    p->temperature = array(h, arrays, "temperature", "f1", 1);
    p->shares = array(h, arrays, "shares", "f2", p->epochs * (LEARNED_SHARES + p->step_count));
    p->steps = array(h, arrays, "steps", "f1", p->step_count);
    p->mixtures = array(h, arrays, "mixtures", "f2", 2 * p->mixture_size);
    p->verdicts = array(h, arrays, "verdicts", "F2", 2 * (p->moves.crossovers + 2 + p->step_count));
    p->scratch = array(h, arrays, "scratch", "F1", 4 * d);
    if (!PyErr_Occurred())
        check_moves(p, rows);

    PyObject *capsule = PyErr_Occurred() ? NULL : PyCapsule_New(h, CAPSULE, free_capsule);
    if (!capsule)
        free_handle(h);
    return capsule;
}

PyObject *py_advance(PyObject *Py_UNUSED(self), PyObject *args)
{
    PyObject *capsule;
    long long horizon, stop;
    handle *h;
    if (!PyArg_ParseTuple(args, "OLL", &capsule, &horizon, &stop) ||
        !(h = PyCapsule_GetPointer(capsule, CAPSULE)))
        return NULL;
    int held_back;
    long long asked = advance_chains(&h->p, horizon, Py_MIN(stop, h->p.chains), &held_back);
    return Py_BuildValue("LO", asked, held_back ? Py_True : Py_False);
}

PyObject *py_foresee(PyObject *Py_UNUSED(self), PyObject *args)
{
    PyObject *capsule;
    long long index, generation, slot;
    const char *origin;
    Py_ssize_t size;
    handle *h;
    if (!PyArg_ParseTuple(args, "OLLLy#", &capsule, &index, &generation, &slot, &origin, &size) ||
        !(h = PyCapsule_GetPointer(capsule, CAPSULE)))
        return NULL;
    int64_t d = h->p.dimensions;
    if (size != 8 * d || index < 0 || index >= h->p.chains || generation < 1)
        return PyErr_Format(PyExc_ValueError, "no such step");
    double *from = PyMem_Malloc((size_t)(2 * d + EXTRAS) * sizeof(double));
    if (!from)
        return PyErr_NoMemory();
    double *row = from + d;
    memcpy(from, origin, (size_t)size);
    double log_uniform;
    long long kind = foresee(&h->p, index, generation, slot, from, row, &log_uniform);
    long long ticket = (long long)row[d + TICKET];
    PyObject *found = kind < 0 ? Py_NewRef(Py_None)
                               : Py_BuildValue("Ly#Ld", ticket, (char *)row, size, kind, log_uniform);
    PyMem_Free(from);
    return found;
}

PyObject *py_tell(PyObject *Py_UNUSED(self), PyObject *args)
{
    enum { TICKETS, VALUES };
    PyObject *capsule, *o[2];
    Py_buffer v[2];
    handle *h;
    if (!PyArg_ParseTuple(args, "OOO", &capsule, o, o + 1) ||
        !(h = PyCapsule_GetPointer(capsule, CAPSULE)) || !borrow(o, v, "i1f1"))
        return NULL;
    int fits = v[TICKETS].len == v[VALUES].len;
    for (Py_ssize_t i = 0; fits && i < v[TICKETS].shape[0]; i++) {
        long long ticket = ((int64_t *)v[TICKETS].buf)[i];
        if (!tell_chain(&h->p, ticket, ((double *)v[VALUES].buf)[i])) {
            release(v, COUNT(v));
            return PyErr_Format(PyExc_ValueError, "nothing is waiting for ticket %lld", ticket);
        }
    }
    return finish(v, COUNT(v), fits);
}
