/* The moves of the DREAM family (Vrugt 2016, equations 23, 44 and 45 and section 7.2; ter Braak
 * and Vrugt 2008), and the normal random walk. */
#include <string.h>

#include "core.h"

/* Were every swap accepted, odd and even arrangements would take turns, and thinning could keep
 * only one sort. So this share of swaps does nothing. */
#define IDLE_SWAPS 0.05

move choose_move(const move_settings *settings, stream *random)
{
    const space *s = &settings->space;
    const int64_t other = settings->crossovers;
    if (s->permuted.count && next_index(random, s->dimensions) < s->permuted.count)
        return (move){SWAP, other, -1};
    if (settings->walk)
        return (move){WALK, other, -1};
    if (settings->probe > 0 && next_uniform(random) < settings->probe)
        return (move){PROBE, other, -1};
    if (next_uniform(random) < settings->snooker && s->free.count)
        return (move){SNOOKER, other + 1, next_index(random, settings->archive_size)};
    if (next_uniform(random) < settings->unit_jump)
        return (move){DIFFERENCE, other, -1};
    int64_t kind = 0;
    double left = next_uniform(random);
    while (kind < settings->crossovers - 1 && (left -= settings->crossover[kind]) >= 0)
        kind++;
    return (move){DIFFERENCE, kind, -1};
}

/* Draws `count` different archive rows, none of them the row `barred`. */
static void draw_rows(const move_settings *settings, stream *random, int count, int64_t barred,
                      const double **rows)
{
    for (int drawn = 0; drawn < count;) {
        int64_t index = next_index(random, settings->archive_size);
        rows[drawn] = settings->archive + index * settings->row_width;
        int fresh = index != barred;
        for (int earlier = 0; earlier < drawn; earlier++)
            fresh &= rows[earlier] != rows[drawn];
        drawn += fresh;
    }
}

static int64_t any_of(subset some, stream *random)
{
    return some.columns[next_index(random, some.count)];
}

/* Sets `mask` to 1 in the dimensions that move, and returns how many do: at least one. */
static int64_t draw_subspace(stream *random, double share, subset jumping, double *mask)
{
    int64_t count = 0;
    for (int64_t i = 0; i < jumping.count; i++) {
        int moves = share >= 1 || next_uniform(random) < share;
        mask[jumping.columns[i]] = moves;
        count += moves;
    }
    if (count == 0)
        mask[any_of(jumping, random)] = count = 1;
    return count;
}

static void difference_jump(const move_settings *settings, move chosen, stream *random,
                            double *jump)
{
    /* A unit jump hops between modes, which takes one whole difference in every dimension. */
    int unit = chosen.kind == settings->crossovers;
    int pairs = unit ? 1 : 1 + (int)next_index(random, settings->pairs);
    double share = unit ? 1 : (double)(chosen.kind + 1) / (double)settings->crossovers;
    const double *rows[2 * MAX_PAIRS];
    draw_rows(settings, random, 2 * pairs, -1, rows);
    int64_t moving = draw_subspace(random, share, settings->space.jumping, jump);
    double rate = unit ? 1 : settings->jump_scale * 2.38 / sqrt(2.0 * pairs * (double)moving);

    double spare = NAN;
    for (int64_t j = 0; j < settings->space.dimensions; j++) {
        if (jump[j] == 0)
            continue;
        double difference = 0, period = settings->space.rows[j].period;
        for (int pair = 0; pair < pairs; pair++)
            difference += difference_of(rows[2 * pair][j], rows[2 * pair + 1][j], period);
        double stretch = 1 + settings->jitter * (2 * next_uniform(random) - 1);
        double noise = settings->noise[j] * next_normal(random, &spare);
        jump[j] = stretch * rate * difference + noise;
    }
}

/* One coordinate, by anything from a hundredth of a difference to a hundred of them. It finds a
 * scale that the archive has wrong in a few steps, where other moves would need thousands. */
static void probe_jump(const move_settings *settings, stream *random, double *jump)
{
    const double *rows[2];
    draw_rows(settings, random, 2, -1, rows);
    int64_t j = any_of(settings->space.jumping, random);
    double difference = difference_of(rows[0][j], rows[1][j], settings->space.rows[j].period);
    jump[j] = pow(100, 2 * next_uniform(random) - 1) * difference;
}

static void walk_jump(const move_settings *settings, stream *random, double *jump)
{
    const subset jumping = settings->space.jumping;
    const int is_diagonal = settings->walk_size == jumping.count;
    double spare = NAN;
    for (int64_t j = 0; j < jumping.count; j++) {
        double z = next_normal(random, &spare);
        if (is_diagonal)
            jump[jumping.columns[j]] = z * settings->walk[j];
        else
            for (int64_t i = j; i < jumping.count; i++)
                jump[jumping.columns[i]] += z * settings->walk[j * jumping.count + i];
    }
}

/* Only the free coordinates move, and no noise is added: the Hastings factor holds only for a
 * candidate on the line. A circle is cut opposite the anchor, and the line ends there. */
static double snooker_move(const move_settings *settings, move chosen, stream *random,
                           const double *from, double *to)
{
    const int64_t dimensions = settings->space.free.count, *columns = settings->space.free.columns;
    const double *anchor = settings->archive + chosen.anchor * settings->row_width, *rows[2];
    draw_rows(settings, random, 2, chosen.anchor, rows);
    double square = 0, projection = 0;
    for (const int64_t *j = columns; j < columns + dimensions; j++) {
        const double period = settings->space.rows[*j].period;
        double offset = difference_of(from[*j], anchor[*j], period);
        square += offset * offset;
        projection += offset * difference_of(rows[0][*j], rows[1][*j], period);
    }
    double step = (1.2 + next_uniform(random)) * projection / square;
    if (!isfinite(step) || step == 0) /* on the anchor, or a pair of equal rows: stay */
        return -INFINITY;
    for (const int64_t *j = columns; j < columns + dimensions; j++) {
        const double period = settings->space.rows[*j].period;
        double offset = difference_of(from[*j], anchor[*j], period);
        to[*j] = from[*j] + step * offset;
        if (period > 0 && fabs((1 + step) * offset) >= period / 2)
            return -INFINITY;
        if (period > 0)
            to[*j] = wrap(to[*j], settings->space.prior[*j].low, period);
    }
    close_simplexes(&settings->space, from, to);
    /* The distance to the anchor grows by the factor |1 + step|. */
    return dimensions == 1 ? 0 : (double)(dimensions - 1) * log(fabs(1 + step));
}

/* Swaps two places of one permutation: any two, or two at which a pair of donors differ. The
 * places are chosen without a look at the state, so the move is symmetric. */
static void swap_move(const move_settings *settings, stream *random, double *to)
{
    if (next_uniform(random) < IDLE_SWAPS)
        return;
    const dimension *row = settings->space.rows + any_of(settings->space.permuted, random);
    const int64_t first = (int64_t)row->first, stop = first + (int64_t)row->size;
    const double *rows[2];
    int64_t differing = 0;
    if (next_uniform(random) >= settings->random_swap) {
        draw_rows(settings, random, 2, -1, rows);
        for (int64_t j = first; j < stop; j++)
            differing += rows[0][j] != rows[1][j];
    }
    const int directed = differing >= 2;
    int64_t count = directed ? differing : stop - first;
    int64_t one = next_index(random, count), other = next_index(random, count - 1);
    other += other >= one;
    double *places[2] = {to + first, to + first};
    for (int64_t j = first, seen = 0; j < stop; j++) {
        if (directed && rows[0][j] == rows[1][j])
            continue;
        if (seen == one || seen == other)
            places[seen == other] = to + j;
        seen++;
    }
    double held = *places[0];
    *places[0] = *places[1];
    *places[1] = held;
}

double apply_move(const move_settings *settings, move chosen, stream *random, const double *from,
                  double *to)
{
    const space *s = &settings->space;
    const size_t bytes = (size_t)s->dimensions * sizeof(double);
    if (chosen.type == SNOOKER || chosen.type == SWAP) {
        memcpy(to, from, bytes);
        if (chosen.type == SNOOKER)
            return snooker_move(settings, chosen, random, from, to);
        swap_move(settings, random, to);
    } else {
        memset(to, 0, bytes);
        if (chosen.type == WALK)
            walk_jump(settings, random, to);
        else if (chosen.type == PROBE)
            probe_jump(settings, random, to);
        else
            difference_jump(settings, chosen, random, to);
        land(s, random, from, to);
    }
    /* Going nowhere needs no model run. The rule is symmetric, so multiple tries allow it too. */
    return s->free.count < s->dimensions && !memcmp(from, to, bytes) ? -INFINITY : 0;
}
