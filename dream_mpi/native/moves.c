/* The moves of DREAM(ZS): Vrugt 2016, equations 23 and 44; ter Braak and Vrugt 2008. */
#include <string.h>

#include "core.h"

move choose_move(const move_settings *settings, stream *random)
{
    if (settings->probe > 0 && next_uniform(random) < settings->probe)
        return (move){settings->crossovers, -1, 1};
    if (next_uniform(random) < settings->snooker)
        return (move){settings->crossovers + 1, next_index(random, settings->archive_size), 0};
    if (next_uniform(random) < settings->unit_jump)
        return (move){settings->crossovers, -1, 0};
    int64_t kind = 0;
    double left = next_uniform(random);
    while (kind < settings->crossovers - 1 && (left -= settings->crossover[kind]) >= 0)
        kind++;
    return (move){kind, -1, 0};
}

/* Draws `count` different archive rows, none of them the row `barred`. */
static void draw_rows(const move_settings *settings, stream *random, int count, int64_t barred,
                      const double **rows)
{
    for (int drawn = 0; drawn < count;) {
        int64_t index = next_index(random, settings->archive_size);
        rows[drawn] = settings->archive + index * settings->dimensions;
        int fresh = index != barred;
        for (int earlier = 0; earlier < drawn; earlier++)
            fresh &= rows[earlier] != rows[drawn];
        drawn += fresh;
    }
}

/* Sets `mask` to 1 in the dimensions that move, and returns how many do: at least one. */
static int64_t draw_subspace(stream *random, double share, int64_t dimensions, double *mask)
{
    int64_t count = 0;
    for (int64_t j = 0; j < dimensions; j++) {
        int moves = share >= 1 || next_uniform(random) < share;
        mask[j] = moves;
        count += moves;
    }
    if (count == 0)
        mask[next_index(random, dimensions)] = count = 1;
    return count;
}

static void difference_jump(const move_settings *settings, move chosen, stream *random,
                            const double *from, double *to)
{
    /* A unit jump hops between modes, which takes one whole difference in every dimension. */
    int unit = chosen.kind == settings->crossovers;
    int pairs = unit ? 1 : 1 + (int)next_index(random, settings->pairs);
    double share = unit ? 1 : (double)(chosen.kind + 1) / (double)settings->crossovers;
    const double *rows[2 * MAX_PAIRS];
    draw_rows(settings, random, 2 * pairs, -1, rows);
    int64_t moving = draw_subspace(random, share, settings->dimensions, to);
    double rate = unit ? 1 : settings->jump_scale * 2.38 / sqrt(2.0 * pairs * (double)moving);

    double spare = NAN;
    for (int64_t j = 0; j < settings->dimensions; j++) {
        if (to[j] == 0) {
            to[j] = from[j];
            continue;
        }
        double difference = 0;
        for (int pair = 0; pair < pairs; pair++)
            difference += rows[2 * pair][j] - rows[2 * pair + 1][j];
        double stretch = 1 + settings->jitter * (2 * next_uniform(random) - 1);
        double noise = settings->noise[j] * next_normal(random, &spare);
        to[j] = from[j] + (stretch * rate * difference + noise);
    }
}

/* No noise is added: the Hastings factor holds only for a candidate on the line. */
static double snooker_jump(const move_settings *settings, move chosen, stream *random,
                           const double *from, double *to)
{
    int64_t dimensions = settings->dimensions;
    const double *anchor = settings->archive + chosen.anchor * dimensions, *rows[2];
    draw_rows(settings, random, 2, chosen.anchor, rows);
    double square = 0, projection = 0;
    for (int64_t j = 0; j < dimensions; j++) {
        double offset = from[j] - anchor[j];
        square += offset * offset;
        projection += offset * (rows[0][j] - rows[1][j]);
    }
    double step = (1.2 + next_uniform(random)) * projection / square;
    if (!isfinite(step) || step == 0) { /* on the anchor, or a pair of equal rows: stay */
        memcpy(to, from, (size_t)dimensions * sizeof(double));
        return -INFINITY;
    }
    for (int64_t j = 0; j < dimensions; j++)
        to[j] = from[j] + step * (from[j] - anchor[j]);
    /* The distance to the anchor grows by the factor |1 + step|. */
    return dimensions == 1 ? 0 : (double)(dimensions - 1) * log(fabs(1 + step));
}

/* One coordinate, by anything from a hundredth of a difference to a hundred of them. It finds a
 * scale that the archive has wrong in a few steps, where other moves would need thousands. */
static void probe_jump(const move_settings *settings, stream *random, const double *from, double *to)
{
    const double *rows[2];
    draw_rows(settings, random, 2, -1, rows);
    int64_t j = next_index(random, settings->dimensions);
    memcpy(to, from, (size_t)settings->dimensions * sizeof(double));
    to[j] += pow(100, 2 * next_uniform(random) - 1) * (rows[0][j] - rows[1][j]);
}

double apply_move(const move_settings *settings, move chosen, stream *random, const double *from,
                  double *to)
{
    if (chosen.anchor >= 0)
        return snooker_jump(settings, chosen, random, from, to);
    if (chosen.is_probe)
        probe_jump(settings, random, from, to);
    else
        difference_jump(settings, chosen, random, from, to);
    return 0;
}
