/* Water in a column of soil: Richards' equation with van Genuchten's and Mualem's curves, by
 * implicit finite differences in the mass-conserving form of Celia et al. 1990.
 *
 * Reads soil.in and weather.txt, and writes moisture.csv. Lengths are in cm, and times in days. */
#include <math.h>
#include <stdio.h>
#include <string.h>

enum { CELLS = 20, SENSOR = 1, MAX_ITERATIONS = 12 };
#define THICKNESS 5.0
#define DRIEST -15000.0 /* the head at which the surface gives no more to the air */

static double theta_r, theta_s, alpha, n, ks, connectivity, bottom_head;

typedef struct {
    double content, capacity, conductivity;
} curves;

static curves at_head(double head)
{
    if (head >= 0)
        return (curves){theta_s + 1e-6 * head, 1e-6, ks};
    double m = 1 - 1 / n, power = pow(-alpha * head, n), saturation = pow(1 + power, -m);
    double open = 1 - saturation * power / (-alpha * head), room = theta_s - theta_r;
    return (curves){theta_r + room * saturation,
                    room * m * n * saturation * power / (1 + power) / -head,
                    ks * pow(saturation, connectivity) * open * open};
}

/* One step of Picard iterations. Returns how many it took, or 0 if they did not settle. */
static int step(double *head, double inflow, double days)
{
    double before[CELLS], trial[CELLS + 1], factor[CELLS], change[CELLS];
    memcpy(trial, head, sizeof before);
    trial[CELLS] = bottom_head;
    curves here[CELLS + 1];
    here[CELLS] = at_head(bottom_head);
    /* Rain that the soil cannot take runs off, and a dry surface evaporates less. */
    double surface = inflow > 0 ? fmin(inflow, ks * (1 - head[0] / (THICKNESS / 2)))
                                : inflow * fmax(0, 1 - log1p(fmax(-head[0], 0)) / log(-DRIEST));
    for (int iteration = 1; iteration <= MAX_ITERATIONS; iteration++) {
        for (int i = 0; i < CELLS; i++) {
            here[i] = at_head(trial[i]);
            if (iteration == 1)
                before[i] = here[i].content;
        }
        double above = 0, entering = surface, largest = 0;
        for (int i = 0; i < CELLS; i++) { /* the tridiagonal system, eliminated downwards */
            double between = (here[i].conductivity + here[i + 1].conductivity) / 2;
            double below = between / THICKNESS;
            double leaving = between + below * (trial[i] - trial[i + 1]);
            double residual = entering - leaving - (here[i].content - before[i]) * THICKNESS / days;
            double pivot = here[i].capacity * THICKNESS / days + above + below;
            if (i > 0) {
                pivot -= above * factor[i - 1];
                residual += above * change[i - 1];
            }
            factor[i] = below / pivot;
            change[i] = residual / pivot;
            above = below;
            entering = leaving;
        }
        for (int i = CELLS - 1; i >= 0; i--) {
            if (i < CELLS - 1)
                change[i] += factor[i] * change[i + 1];
            trial[i] += change[i];
            largest += fabs(change[i]) / (10 + fabs(trial[i]));
        }
        if (largest < 2e-3) {
            memcpy(head, trial, sizeof before);
            return iteration;
        }
    }
    return 0;
}

static int fail(const char *why)
{
    fprintf(stderr, "soil_water: %s\n", why);
    return 1;
}

int main(void)
{
    double *values[] = {&theta_r, &theta_s, &alpha, &n, &ks, &connectivity, &bottom_head};
    FILE *soil = fopen("soil.in", "r"), *weather = fopen("weather.txt", "r");
    FILE *out = fopen("moisture.csv", "w");
    if (!soil || !weather || !out)
        return fail("cannot open soil.in, weather.txt or moisture.csv");
    for (int i = 0; i < 7; i++)
        if (fscanf(soil, "%lf%*[^\n]", values[i]) != 1)
            return fail("soil.in needs seven numbers, each on a line with a remark");
    alpha = pow(10, alpha), n = pow(10, n), ks = 24 * pow(10, ks);

    double head[CELLS], rain, evaporation;
    for (int i = 0; i < CELLS; i++)
        head[i] = bottom_head;
    fputs("day,moisture\n", out);
    if (fscanf(weather, "%*[^\n]") != 0)
        return fail("weather.txt is empty");
    for (int day = 1; fscanf(weather, "%lf %lf", &rain, &evaporation) == 2; day++) {
        for (double left = 1, days = 0.5; left > 0;) {
            if (step(head, rain - evaporation, fmin(days, left)))
                left -= days;
            else if ((days /= 2) < 1e-6)
                return fail("the iterations do not converge");
        }
        fprintf(out, "%d,%.6f\n", day, at_head(head[SENSOR]).content);
    }
    return fclose(out) != 0;
}
