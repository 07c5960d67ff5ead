/* Bounds, and the densities of the plainly spelled priors. SciPy takes some 50 microseconds a
 * call for these, which rank 0 cannot spare. */
#include "core.h"

double log_prior(const prior_row *table, int64_t dimensions, const double *x)
{
    double total = 0;
    for (int64_t j = 0; j < dimensions; j++) {
        const prior_row *row = table + j;
        double value = x[j];
        if (!isfinite(value) || value < row->low || value > row->high)
            return -INFINITY;
        if (row->family == PRIOR_LOGNORMAL || row->family == PRIOR_LOGUNIFORM) {
            if (value <= 0)
                return -INFINITY;
            value = log(value);
            total -= value;
        }
        if (row->family == PRIOR_NORMAL || row->family == PRIOR_LOGNORMAL) {
            double z = (value - row->centre) / row->spread;
            total -= z * z / 2;
        }
    }
    return total;
}
