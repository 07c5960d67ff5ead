/* Simulates the drawdown around a pumped well, by finite volumes on rings and implicit time steps.
 *
 * It reads aquifer.in and minutes.txt, and writes drawdown.csv. It knows nothing of dream_mpi.
 */
#include <math.h>
#include <stdio.h>

enum { MOST_RINGS = 20000, WELLS = 2 };
static const double PI = 3.141592653589793, MINUTES_PER_DAY = 1440;
static const double INNER = 0.1, OUTER = 1e5; /* the radii of the grid, m */
static const double DISTANCES[WELLS] = {30, 90};

static double transmissivity, storativity, leakance, rate;
static int rings;
static double area[MOST_RINGS], drawdown[MOST_RINGS], factor[MOST_RINGS];

/* Advances the drawdown by one step, by solving a tridiagonal system. */
static void step(double days, double width) {
    double link = 2 * PI * transmissivity / width; /* between neighbouring rings */
    for (int i = 0; i < rings; i++) {
        double storage = area[i] * storativity / days;
        double diagonal = storage + area[i] * leakance + link * (i ? 2 - factor[i - 1] : 1);
        drawdown[i] = (storage * drawdown[i] + (i ? link * drawdown[i - 1] : rate)) / diagonal;
        factor[i] = link / diagonal;
    }
    for (int i = rings - 2; i >= 0; i--) drawdown[i] += factor[i] * drawdown[i + 1];
}

int main(void) {
    FILE *in = fopen("aquifer.in", "r"), *minutes = fopen("minutes.txt", "r");
    const char *layout = " transmissivity %lf storativity %lf leakance %lf rate %lf rings %d";
    if (!in || !minutes ||
        fscanf(in, layout, &transmissivity, &storativity, &leakance, &rate, &rings) != 5 ||
        rings < 10 || rings > MOST_RINGS) {
        fprintf(stderr, "aquifer: needs minutes.txt, and aquifer.in with 10 to %d rings\n", MOST_RINGS);
        return 1;
    }
    FILE *out = fopen("drawdown.csv", "w");
    if (!out) return perror("drawdown.csv"), 1;

    /* Rings and time steps both grow geometrically, so more rings also mean shorter steps. */
    double width = log(OUTER / INNER) / rings, now = 0, minute;
    for (int i = 0; i < rings; i++) area[i] = PI * INNER * INNER * exp(2 * i * width) * expm1(2 * width);

    fprintf(out, "well,minute,drawdown\n");
    while (fscanf(minutes, "%lf", &minute) == 1) {
        while (now < minute) {
            double next = fmin(minute, now + fmax(now, 0.01) * width / 2);
            step((next - now) / MINUTES_PER_DAY, width);
            now = next;
        }
        for (int well = 0; well < WELLS; well++) {
            double place = log(DISTANCES[well] / INNER) / width - 0.5;
            int i = (int)place;
            double value = drawdown[i] + (place - i) * (drawdown[i + 1] - drawdown[i]);
            fprintf(out, "H%g,%g,%.8g\n", DISTANCES[well], minute, value);
        }
    }
    return fclose(out) != 0;
}
