/* From a symmetric jump to a point of the space: whole steps, simplexes and the rule for bounds.
 * What is done to a jump never looks at the state, and treats a jump and its negative alike, so
 * the move stays symmetric. Only reflecting and clipping break that. */
#include "core.h"

#define NUDGE 0.1 /* the share of jumps that also move one discrete parameter by one step */

static double step_of(const dimension *row) { return row->stride / row->denominator; }

static double index_of(const dimension *row, double x)
{
    return nearbyint((x * row->denominator - row->offset) / row->stride);
}

/* Takes the jump's sum out of its entries, in proportion to their size. */
static void balance(double *jump, int64_t size)
{
    double up = 0, down = 0;
    for (int64_t j = 0; j < size; j++)
        *(jump[j] > 0 ? &up : &down) += fabs(jump[j]);
    for (int64_t j = 0; j < size; j++)
        if (jump[j] != 0)
            jump[j] *= 2 * (jump[j] > 0 ? down : up) / (up + down);
}

/* Rounding at random keeps a jump of less than half a step from being lost. The nudge reaches
 * values that all donors have left. */
static void count_steps(const space *s, stream *random, double *jump)
{
    int moves = 0;
    for (int64_t i = 0; i < s->stepped.count; i++) {
        int64_t j = s->stepped.columns[i];
        if (jump[j] != 0)
            jump[j] = floor(jump[j] / step_of(s->rows + j) + next_uniform(random));
    }
    for (int64_t j = 0; j < s->dimensions; j++)
        moves |= jump[j] != 0;
    if (next_uniform(random) < NUDGE || !moves) {
        int64_t j = s->stepped.columns[next_index(random, s->stepped.count)];
        jump[j] += next_uniform(random) < 0.5 ? -1 : 1;
    }
}

static int64_t rule_of(const space *s, int64_t j)
{
    return s->rows[j].period > 0 ? BOUNDS_FOLD : s->bounds;
}

/* What the rule cannot bring back is left outside, and so rejected. */
static double bring_back(int64_t rule, double x, double low, double high)
{
    double width = high - low;
    if (rule == BOUNDS_REJECT || !(x < low || x > high))
        return x;
    if (rule == BOUNDS_FOLD)
        return isfinite(width) ? wrap(x, low, width) : x;
    if (rule == BOUNDS_CLIP)
        return x < low ? low : high;
    if (!isfinite(width))
        return 2 * (x < low ? low : high) - x;
    return high - fabs(wrap(x - low, 0, 2 * width) - width);
}

static double take_steps(const space *s, int64_t j, double from, double steps)
{
    const dimension *row = s->rows + j;
    double first = index_of(row, s->prior[j].low), last = index_of(row, s->prior[j].high);
    const int64_t rule = rule_of(s, j);
    double margin = rule == BOUNDS_CLIP ? 0 : 0.5; /* so that every value has a whole cell */
    double index = bring_back(rule, index_of(row, from) + steps, first - margin, last + margin);
    return (row->offset + index * row->stride) / row->denominator;
}

void close_simplexes(const space *s, const double *from, double *to)
{
    for (int64_t j = 0; j < s->dimensions; j++) {
        if (s->rows[j].kind != SIMPLEX_END)
            continue;
        double rest = 1;
        int moved = 0;
        for (int64_t i = (int64_t)s->rows[j].first; i < j; i++) {
            rest -= to[i];
            moved |= to[i] != from[i];
        }
        to[j] = moved ? rest : from[j];
    }
}

void land(const space *s, stream *random, const double *from, double *jump_then_to)
{
    double *to = jump_then_to;
    for (int64_t j = 0; j < s->dimensions; j++)
        if (s->rows[j].kind == SIMPLEX_END)
            balance(to + (int64_t)s->rows[j].first, (int64_t)s->rows[j].size);
    if (s->stepped.count)
        count_steps(s, random, to);
    for (int64_t j = 0; j < s->dimensions; j++) {
        if (s->rows[j].kind == STEPPED)
            to[j] = take_steps(s, j, from[j], to[j]);
        else if (s->rows[j].kind == CONTINUOUS)
            to[j] = bring_back(rule_of(s, j), from[j] + to[j], s->prior[j].low, s->prior[j].high);
        else
            to[j] += from[j];
    }
    close_simplexes(s, from, to);
}
