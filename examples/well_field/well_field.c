/* The drawdown around a field of pumping wells, as a sum of Theis (1935) solutions.
 *
 * It is an ordinary MPI program: each rank sums over its share of the wells, and rank 0 prints.
 * Usage: mpirun -n 2 well_field TRANSMISSIVITY STORATIVITY */
#include <math.h>
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>

enum { SIDE = 20, WELLS = SIDE * SIDE, TIMES = 12 };
static const double SPACING = 50, RATE = 10; /* m between wells, and m3 a day from each */

/* The exponential integral E1, by its series or else by its continued fraction. */
static double well_function(double u)
{
    if (u > 1) {
        double rest = 0;
        for (int n = 60; n >= 1; n--)
            rest = n / (1 + n / (u + rest));
        return exp(-u) / (u + rest);
    }
    double sum = -0.5772156649015329 - log(u), term = -1;
    for (int n = 1; n <= 25; n++) {
        term *= -u / n;
        sum += term / n;
    }
    return sum;
}

static double day_of(int time) { return 0.05 * pow(2, time); }

int main(int argc, char **argv)
{
    int rank, size;
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &size);
    if (argc != 3) {
        fputs("Give the transmissivity in m2 a day, and the storativity.\n", stderr);
        MPI_Abort(MPI_COMM_WORLD, 2);
    }
    const double transmissivity = atof(argv[1]), storativity = atof(argv[2]);

    /* The observation well is 100 m outside one corner of the field. */
    double own[TIMES] = {0}, drawdown[TIMES];
    for (int well = rank; well < WELLS; well += size) {
        double distance = hypot(100 + SPACING * (well / SIDE), SPACING * (well % SIDE));
        for (int time = 0; time < TIMES; time++) {
            double u = distance * distance * storativity / (4 * transmissivity * day_of(time));
            own[time] += RATE / (4 * acos(-1) * transmissivity) * well_function(u);
        }
    }
    MPI_Reduce(own, drawdown, TIMES, MPI_DOUBLE, MPI_SUM, 0, MPI_COMM_WORLD);

    if (rank == 0) {
        puts("day,drawdown");
        for (int time = 0; time < TIMES; time++)
            printf("%g,%.12g\n", day_of(time), drawdown[time]);
    }
    MPI_Finalize();
    return 0;
}
