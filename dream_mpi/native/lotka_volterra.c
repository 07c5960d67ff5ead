/* Predator and prey, by the embedded Runge-Kutta pair of Dormand and Prince (1980). The states
 * are logarithms: they stay positive, and an absolute tolerance on them is a relative one. */
#include "core.h"

#define TOLERANCE 1e-8
#define MAX_STEPS 100000 /* between two output times */

static const double STAGE[6][6] = {
    {1. / 5},
    {3. / 40, 9. / 40},
    {44. / 45, -56. / 15, 32. / 9},
    {19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729},
    {9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656},
    {35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84},
};
static const double ERROR[7] = {
    71. / 57600, 0, -71. / 16695, 71. / 1920, -17253. / 339200, 22. / 525, -1. / 40,
};

static inline void slope(const double *parameters, const double y[2], double dy[2])
{
    dy[0] = parameters[0] - parameters[1] * exp(y[1]);
    dy[1] = parameters[3] * exp(y[0]) - parameters[2];
}

/* One step from y, whose slope is k[0], to `next`, whose slope is k[6]. Returns its error. */
static double try_step(const double *parameters, const double y[2], double step, double k[7][2],
                       double next[2])
{
    for (int stage = 0; stage < 6; stage++) {
        for (int i = 0; i < 2; i++) {
            double sum = 0;
            for (int j = 0; j <= stage; j++)
                sum += STAGE[stage][j] * k[j][i];
            next[i] = y[i] + step * sum;
        }
        slope(parameters, next, k[stage + 1]);
    }
    double error[2] = {0, 0};
    for (int j = 0; j < 7; j++)
        for (int i = 0; i < 2; i++)
            error[i] += ERROR[j] * k[j][i];
    return step * (fabs(error[0]) + fabs(error[1]));
}

void lotka_volterra(const double *parameters, const double *times, int64_t count, double *states)
{
    double y[2] = {log(parameters[4]), log(parameters[5])}, k[7][2], next[2], step = 0.1;
    slope(parameters, y, k[0]);
    int lost = 0;
    for (int64_t row = 0; row < count; row++) {
        double left = row ? times[row] - times[row - 1] : 0;
        for (int tries = 0; left > 0 && !lost; lost = ++tries > MAX_STEPS) {
            double taken = fmin(step, left);
            double error = try_step(parameters, y, taken, k, next) / TOLERANCE;
            if (error <= 1) {
                left -= taken;
                for (int i = 0; i < 2; i++)
                    y[i] = next[i], k[0][i] = k[6][i];
                if (taken < step) /* cut short by an output time: it says little of the next */
                    continue;
            }
            step = taken * fmin(5, fmax(0.2, 0.9 * pow(error, -0.2))); /* fmax drops a NaN */
        }
        for (int i = 0; i < 2; i++)
            states[2 * row + i] = lost ? NAN : exp(y[i]);
    }
}
