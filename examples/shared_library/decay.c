#include <math.h>
#include <stdint.h>

/* x is the amount and the rate, and u the times. Anything but 0 reports a failure. */
int decay(int64_t nx, const double *x, int64_t nu, const double *u, int64_t ny, double *y,
          int64_t seed)
{
    (void)seed;
    if (nx != 2 || nu != ny)
        return 1;
    for (int64_t i = 0; i < ny; i++)
        y[i] = x[0] * exp(-x[1] * u[i]);
    return 0;
}
