/* Independent normal errors. In NumPy this took three times as long as a small model. */
#include "core.h"

#define LOG_PI 1.1447298858494002

double gaussian(const error_model *errors, int64_t series, const double *observed, int64_t rows,
                int logs, const double *simulated, const double *point)
{
    double total = 0;
    for (int64_t s = 0; s < series; s++) {
        double squares = 0, count = 0;
        for (int64_t i = s; i < rows * series; i += series) {
            if (isnan(observed[i]))
                continue;
            double value = simulated[i];
            if (logs)
                value = value <= 0 ? -INFINITY : log(value);
            squares += (value - observed[i]) * (value - observed[i]);
            count++;
        }
        if (errors[s].source == SIGMA_INTEGRATED) { /* under the prior 1 / sigma */
            total += lgamma(count / 2) - log(2) - count / 2 * (LOG_PI + log(squares));
            continue;
        }
        double sd = errors[s].value;
        if (errors[s].source == SIGMA_FROM_POINT)
            sd = point[(int64_t)errors[s].value];
        if (sd > 0)
            total -= count * (log(sd) + (LOG_PI + log(2)) / 2) + squares / sd / sd / 2;
        else
            total -= INFINITY;
    }
    return total;
}
