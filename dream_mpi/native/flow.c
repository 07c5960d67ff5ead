/* A small autoregressive flow: a linear map, after which each of the first coordinates shifts and
 * rescales all later ones. stats/mixtures/flow.py defines it. */
#include "core.h"

/* Returns the shift of coordinate j, given the earlier ones, and writes the log of its divisor.
 * `soft` has sqrt(1 + w^2) - 1 of each driver. */
static double shift_of(const flow *map, int64_t j, const double *w, const double *soft,
                       double *log_scale)
{
    const int64_t d = map->dimensions;
    double shift = 0;
    *log_scale = 0;
    for (int64_t k = 0; k < map->drivers && k < j; k++) {
        const double *effect = map->effects + DRIVER_TERMS * d * k + j;
        const double t = w[k], st = soft[k], u = k ? w[k - 1] : 0, su = k ? soft[k - 1] : 0;
        const double terms[] = {t * t, st, t * st, t * u, st * u, t * su};
        for (int64_t i = 0; i < 6; i++)
            shift += effect[i * d] * terms[i];
        *log_scale += effect[6 * d] * t + effect[7 * d] * st;
    }
    for (int64_t k = 0; k < map->shear_count; k++)
        for (int64_t i = k + 1; i < j; i++)
            shift += w[k] * w[i] * map->shears[(k * d + i) * d + j];
    return shift;
}

double to_flow(const flow *map, double *y, double *w)
{
    const int64_t d = map->dimensions;
    double log_jacobian = map->log_determinant, soft[MAX_DRIVERS], log_scale;
    for (int64_t i = 0; i < d; i++) {
        w[i] = 0;
        for (int64_t j = 0; j < d; j++)
            w[i] += map->whiten[i * d + j] * (y[j] - map->centre[j]);
    }
    for (int64_t j = 0; j < d; j++) {
        if (j < map->drivers)
            soft[j] = hypot(1, w[j]) - 1;
        double shift = shift_of(map, j, w, soft, &log_scale);
        y[j] = (w[j] - shift) * exp(-log_scale);
        log_jacobian -= log_scale;
    }
    return log_jacobian;
}

void from_flow(const flow *map, double *z, double *w)
{
    const int64_t d = map->dimensions;
    double soft[MAX_DRIVERS], log_scale;
    for (int64_t j = 0; j < d; j++) {
        double shift = shift_of(map, j, w, soft, &log_scale);
        w[j] = shift + z[j] * exp(log_scale);
        if (j < map->drivers)
            soft[j] = hypot(1, w[j]) - 1;
    }
    for (int64_t i = 0; i < d; i++) {
        z[i] = map->centre[i];
        for (int64_t j = 0; j < d; j++)
            z[i] += map->unwhiten[i * d + j] * w[j];
    }
}
