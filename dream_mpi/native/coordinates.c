/* A one-to-one map to coordinates in which a posterior is nearer to normal. Each axis loses its
 * bounds by a logarithm, is standardised, and may be warped by the sinh-arcsinh map (Jones and
 * Pewsey 2009). Then bends straighten curved ridges; they keep volume. */
#include "core.h"

static int is_warped(const axis *a) { return a->skew != 0 || a->tail != 1; }

/* The two directions of a bend are orthogonal, so the bend with -1 undoes the bend with 1. */
static void bend(const double *row, int64_t d, double sign, double *y)
{
    double along = -row[0];
    for (int64_t j = 0; j < d; j++)
        along += row[1 + j] * y[j];
    for (int64_t j = 0; j < d; j++)
        y[j] -= sign * along * along * row[1 + d + j];
}

double to_coordinates(const coordinates *map, const double *x, double *y)
{
    const int64_t d = map->dimensions;
    double log_jacobian = 0;
    for (int64_t j = 0; j < d; j++) {
        const axis *a = map->axes + j;
        double value = x[j], slope = 1;
        if (a->low > a->high) {
            value = a->centre + difference_of(x[j], a->centre, a->low - a->high);
        } else if (isfinite(a->low) || isfinite(a->high)) {
            double above = x[j] - a->low, below = a->high - x[j];
            value = (isfinite(above) ? log(above) : 0) - (isfinite(below) ? log(below) : 0);
            slope = 1 / above + 1 / below;
        }
        value = (value - a->centre) / a->scale;
        slope /= a->scale;
        if (is_warped(a)) {
            double warped = sinh(a->tail * asinh(value) - a->skew);
            slope *= a->tail * hypot(1, warped) / hypot(1, value);
            value = warped;
        }
        y[j] = value;
        log_jacobian += log(slope);
    }
    for (int64_t b = 0; b < map->bend_count; b++)
        bend(map->bends + b * (1 + 2 * d), d, 1, y);
    return log_jacobian;
}

void from_coordinates(const coordinates *map, double *y)
{
    const int64_t d = map->dimensions;
    for (int64_t b = map->bend_count - 1; b >= 0; b--)
        bend(map->bends + b * (1 + 2 * d), d, -1, y);
    for (int64_t j = 0; j < d; j++) {
        const axis *a = map->axes + j;
        double value = is_warped(a) ? sinh((asinh(y[j]) + a->skew) / a->tail) : y[j];
        value = a->centre + a->scale * value;
        if (a->low > a->high) {
            const double period = a->low - a->high;
            value = fabs(value - a->centre) < period / 2 ? wrap(value, a->high, period) : NAN;
        } else if (isfinite(a->low) && isfinite(a->high)) { /* from the nearer bound, for precision */
            double gap = (a->high - a->low) / (1 + exp(fabs(value)));
            value = value < 0 ? a->low + gap : a->high - gap;
        } else if (isfinite(a->low)) {
            value = a->low + exp(value);
        } else if (isfinite(a->high)) {
            value = a->high - exp(-value);
        }
        y[j] = value;
    }
}
