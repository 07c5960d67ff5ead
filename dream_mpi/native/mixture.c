/* The learned moves. A proposal q is a weighted sum of parts, one for each mode. A part is a
 * mixture of Student t in coordinates of its own, and is zero outside its fence. Both moves are
 * reversible with respect to q, so the Hastings factor of either is q(from) / q(to). */
#include <string.h>

#include "core.h"

/* The head of a part, and of a component. A component goes on with its mean, and then the columns
 * of its Cholesky factor. */
enum { PART_WEIGHT, COMPONENTS, BENDS, DRIVERS, FENCE };
enum { WEIGHT, LOG_CONSTANT, FREEDOM, MEAN };
#define LARGEST_LOSS 1.0 /* in log density, through rounding; as in stats/mixtures/packed.py */

typedef struct {
    double weight;
    coordinates map;
    flow then;           /* with -1 drivers if there is none */
    const double *fence; /* the least and the most of each parameter */
    int64_t count;
    const double *components;
} mixture;

/* Reads the part at `*next`, and moves that on to the following one. */
static mixture read_part(const double **next, int64_t d)
{
    const double *head = *next, *axes = head + FENCE + 2 * d;
    const double *bends = axes + d * (int64_t)(sizeof(axis) / sizeof(double));
    mixture q = {.weight = head[PART_WEIGHT], .fence = head + FENCE};
    q.map = (coordinates){d, (int64_t)head[BENDS], (const axis *)axes, bends};
    const double *rest = bends + q.map.bend_count * (1 + 2 * d);
    if ((q.then.drivers = (int64_t)head[DRIVERS]) >= 0) {
        flow *f = &q.then;
        f->dimensions = d;
        f->log_determinant = rest[0];
        f->shear_count = (int64_t)rest[1];
        f->centre = rest + 2;
        f->whiten = f->centre + d;
        f->unwhiten = f->whiten + d * d;
        f->effects = f->unwhiten + d * d;
        f->shears = f->effects + DRIVER_TERMS * d * f->drivers;
        rest = f->shears + f->shear_count * d * d;
    }
    q.count = (int64_t)head[COMPONENTS];
    q.components = rest;
    *next = rest + q.count * (MEAN + d + d * d);
    return q;
}

static const double *component(const mixture *q, int64_t k)
{
    const int64_t d = q->map.dimensions;
    return q->components + k * (MEAN + d + d * d);
}

/* |L^-1 (y - mean)|^2, by columns, which a compiler can vectorise without reordering a sum. */
static double radius(const double *c, int64_t d, const double *y, double *restrict work)
{
    const double *column = c + MEAN + d;
    double square = 0;
    for (int64_t j = 0; j < d; j++)
        work[j] = y[j] - c[MEAN + j];
    for (int64_t j = 0; j < d; j++, column += d) {
        double z = work[j] / column[j];
        square += z * z;
        for (int64_t i = j + 1; i < d; i++)
            work[i] -= z * column[i];
    }
    return square;
}

/* Returns log q(y), and writes each component's responsibility for y and its radius. */
static double log_density(const mixture *q, const double *y, double *work, double *responsibility,
                          double *radii)
{
    const int64_t d = q->map.dimensions;
    double highest = -INFINITY, total = 0;
    for (int64_t k = 0; k < q->count; k++) {
        const double *c = component(q, k);
        radii[k] = radius(c, d, y, work);
        responsibility[k] =
            c[LOG_CONSTANT] - (c[FREEDOM] + (double)d) / 2 * log1p(radii[k] / c[FREEDOM]);
        highest = fmax(highest, responsibility[k]);
    }
    for (int64_t k = 0; k < q->count; k++)
        total += responsibility[k] = exp(responsibility[k] - highest);
    for (int64_t k = 0; k < q->count; k++)
        responsibility[k] /= total;
    return highest + log(total);
}

static int is_fenced_in(const mixture *q, const double *x)
{
    int inside = 1;
    for (int64_t j = 0; j < q->map.dimensions; j++)
        inside &= x[j] >= q->fence[2 * j] && x[j] <= q->fence[2 * j + 1];
    return inside;
}

/* Draws a chi-square with at least two degrees of freedom (Marsaglia and Tsang 2000). */
static double next_chi_square(stream *random, double freedom, double *spare)
{
    const double a = freedom / 2 - 1. / 3, c = 1 / sqrt(9 * a);
    for (;;) {
        double z = next_normal(random, spare), v = 1 + c * z;
        v = v * v * v;
        if (v > 0 && log(next_uniform(random)) < z * z / 2 + a - a * v + a * log(v))
            return 2 * a * v;
    }
}

/* Returns the log density of a part at x. It leaves x in the part's coordinates in `scratch`. */
static double part_log_density(const mixture *q, const double *x, double *scratch,
                               double *responsibility, double *radii)
{
    if (!is_fenced_in(q, x))
        return -INFINITY;
    double *y = scratch, *work = scratch + q->map.dimensions;
    double found = to_coordinates(&q->map, x, y);
    if (q->then.drivers >= 0)
        found += to_flow(&q->then, y, work);
    found += log_density(q, y, work, responsibility, radii);
    return isfinite(found) ? found : -INFINITY;
}

/* Returns log q(x), and writes each part's responsibility for x. */
static double proposal_log_density(const double *packed, int64_t d, const double *x,
                                   double *scratch, double *shares)
{
    const int64_t parts = (int64_t)*packed++;
    double responsibility[MAX_COMPONENTS], radii[MAX_COMPONENTS], highest = -INFINITY, total = 0;
    for (int64_t m = 0; m < parts; m++) {
        mixture q = read_part(&packed, d);
        shares[m] = log(q.weight) + part_log_density(&q, x, scratch, responsibility, radii);
        highest = fmax(highest, shares[m]);
    }
    if (highest == -INFINITY)
        return highest;
    for (int64_t m = 0; m < parts; m++)
        total += shares[m] = exp(shares[m] - highest);
    for (int64_t m = 0; m < parts; m++)
        shares[m] /= total;
    return highest + log(total);
}

/* Says whether rounding has taken x far from where it was drawn, at this radius of component k.
 * Far out, a flow can squeeze its draws closer together than two doubles. The density at the
 * rounded point is then far too low, so that the point would be accepted and never left. */
static int is_displaced(const mixture *q, int64_t k, double drawn, const double *x, double *scratch)
{
    const int64_t d = q->map.dimensions;
    const double *c = component(q, k);
    to_coordinates(&q->map, x, scratch);
    to_flow(&q->then, scratch, scratch + d);
    double ratio = (c[FREEDOM] + radius(c, d, scratch, scratch + d)) / (c[FREEDOM] + drawn);
    return !((c[FREEDOM] + (double)d) / 2 * log(ratio) < LARGEST_LOSS);
}

/* Moves by one component of a part, and says whether the new point can be used. A local step starts
 * from what `part_log_density` wrote. */
static int move_in_part(const mixture *q, double step, stream *random, const double *responsibility,
                        const double *radii, double *scratch, double *to)
{
    const int64_t d = q->map.dimensions;
    const double *y = scratch;
    int independent = step == 0;
    int64_t k = 0;
    double left = next_uniform(random);
    while (k < q->count - 1 &&
           (left -= independent ? component(q, k)[WEIGHT] : responsibility[k]) >= 0)
        k++;
    const double *c = component(q, k), *column = c + MEAN + d;

    /* A Student t is a normal with a random scale. A local step draws that scale given y, and
     * then moves by the autoregression that keeps the normal. */
    double spare = NAN, size;
    if (independent) {
        size = sqrt(c[FREEDOM] / next_chi_square(random, c[FREEDOM], &spare));
        memcpy(to, c + MEAN, (size_t)d * sizeof(double));
    } else {
        double chi_square = next_chi_square(random, c[FREEDOM] + (double)d, &spare);
        double kept = sqrt(1 - step * step);
        size = step * sqrt((c[FREEDOM] + radii[k]) / chi_square);
        for (int64_t j = 0; j < d; j++)
            to[j] = c[MEAN + j] + kept * (y[j] - c[MEAN + j]);
    }
    for (int64_t j = 0; j < d; j++, column += d) {
        double z = size * next_normal(random, &spare);
        for (int64_t i = j; i < d; i++)
            to[i] += z * column[i];
    }
    const double drawn = q->then.drivers > 0 ? radius(c, d, to, scratch + d) : 0;
    if (q->then.drivers >= 0)
        from_flow(&q->then, to, scratch + d);
    from_coordinates(&q->map, to);
    return is_fenced_in(q, to) && !(q->then.drivers > 0 && is_displaced(q, k, drawn, to, scratch));
}

double mixture_move(const double *packed, int64_t d, double step, stream *random,
                    const double *from, double *to, double *scratch)
{
    const int64_t parts = (int64_t)packed[0];
    const double *next = packed + 1;
    double shares[MAX_PARTS], responsibility[MAX_COMPONENTS], radii[MAX_COMPONENTS], before;
    mixture q = read_part(&next, d);
    memcpy(to, from, (size_t)d * sizeof(double));
    if (parts == 1) {
        before = part_log_density(&q, from, scratch, responsibility, radii);
    } else if ((before = proposal_log_density(packed, d, from, scratch, shares)) > -INFINITY) {
        double left = next_uniform(random);
        for (int64_t m = 0; m < parts - 1 && (left -= step == 0 ? q.weight : shares[m]) >= 0; m++)
            q = read_part(&next, d);
        if (step > 0 && part_log_density(&q, from, scratch, responsibility, radii) == -INFINITY)
            return -INFINITY; /* chosen only through rounding */
    }
    if (before == -INFINITY)
        return -INFINITY;
    if (!move_in_part(&q, step, random, responsibility, radii, scratch, to))
        return -INFINITY;

    /* From the rounded point, exactly as the next step will see it. */
    double after = proposal_log_density(packed, d, to, scratch, shares);
    return after > -INFINITY ? before - after : -INFINITY;
}
