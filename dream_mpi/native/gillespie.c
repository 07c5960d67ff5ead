/* Gillespie's direct method for a mass-action network.
 *
 * An event is one long chain of dependent steps, so LANES simulations advance side by side, without
 * branches. Each has a generator of its own, and so does not depend on its neighbours. */
#include "gillespie.h"

#include <math.h>
#include <stdlib.h>

#include "philox.h"

enum { LANES = 8, LAYERS = 256 };

/* xoshiro256++ (Blackman and Vigna 2021), which takes a tenth of the time of Philox. */
static inline uint64_t rotate(uint64_t x, int by) { return x << by | x >> (64 - by); }

static inline uint64_t quick_bits(uint64_t s[4])
{
    uint64_t bits = rotate(s[0] + s[3], 23) + s[0], shifted = s[1] << 17;
    s[2] ^= s[0], s[3] ^= s[1], s[1] ^= s[2], s[0] ^= s[3];
    s[2] ^= shifted, s[3] = rotate(s[3], 45);
    return bits;
}

static inline double unit(uint64_t bits) { return (double)(int64_t)(bits >> 11) * 0x1p-53; }

/* The ziggurat of Marsaglia and Tsang 2000: layers of equal area under exp(-x), widest first. */
static double edges[LAYERS + 1];
static const double TAIL = 7.69711747013104972;

static void build_layers(void)
{
    double area = (TAIL + 1) * exp(-TAIL);
    edges[0] = TAIL + 1, edges[1] = TAIL;
    for (int i = 2; i < LAYERS; i++)
        edges[i] = -log(exp(-edges[i - 1]) + area / edges[i - 1]);
}

static inline double exponential(uint64_t s[4])
{
    for (;;) {
        uint64_t bits = quick_bits(s), layer = bits % LAYERS;
        double x = unit(bits) * edges[layer];
        if (__builtin_expect(x < edges[layer + 1], 1))
            return x;
        double u = unit(quick_bits(s)), low = exp(-edges[layer]);
        if (!layer)
            return TAIL - log1p(-u);
        if (low + u * (exp(-edges[layer + 1]) - low) < exp(-x))
            return x;
    }
}

typedef double lanes[LANES];

int64_t gillespie(const network *net, const double *rates, int64_t count, const double *start,
                  double duration, uint64_t seed, double *states)
{
    int64_t species = net->species, reactions = net->reactions;
    lanes *x = calloc(species + 2 * reactions, sizeof(lanes));
    if (!x)
        return -1;
    if (!edges[0])
        build_layers();
    lanes *restrict constants = x + species, *restrict sums = constants + reactions, left = {0};
    uint64_t generators[LANES][4] = {{0}};
    int64_t rows[LANES], began[LANES], next = 0, round = 0, events = 0, busy = 0;
    for (int l = 0; l < LANES; l++)
        rows[l] = -1;

    while (busy || next < count) {
        for (int l = 0; busy < LANES && next < count; l++) {
            if (rows[l] >= 0)
                continue;
            stream source = stream_at(seed, 0, next, 0, 0);
            for (int i = 0; i < 4; i++)
                generators[l][i] = next_bits(&source);
            for (int64_t s = 0; s < species; s++)
                x[s][l] = start[s];
            for (int64_t r = 0; r < reactions; r++)
                constants[r][l] = rates[next * reactions + r];
            rows[l] = next++, left[l] = duration, began[l] = round, busy++;
        }

        lanes total = {0}, mark, choice = {0};
        const int64_t *term = net->terms;
        for (int64_t r = 0; r < reactions; r++) {
            lanes propensity;
            for (int l = 0; l < LANES; l++)
                propensity[l] = constants[r][l];
            for (; term[0] == r; term += 3)
                for (int l = 0; l < LANES; l++)
                    propensity[l] *= x[term[1]][l] - (double)term[2];
            for (int l = 0; l < LANES; l++)
                sums[r][l] = total[l] += propensity[l];
        }
        lanes waits = {0}, shares = {0};
        for (int l = 0; l < LANES; l++)
            if (rows[l] >= 0)
                waits[l] = exponential(generators[l]), shares[l] = unit(quick_bits(generators[l]));
        for (int l = 0; l < LANES; l++)
            left[l] -= waits[l] / total[l], mark[l] = shares[l] * total[l];
        for (int64_t r = 0; r < reactions - 1; r++)
            for (int l = 0; l < LANES; l++)
                choice[l] += sums[r][l] <= mark[l] ? 1.0 : 0.0;

        for (int l = 0; l < LANES; l++) {
            if (rows[l] < 0)
                continue;
            /* With nothing left to react, the wait is infinite, and perhaps of either sign. */
            int is_over = !(left[l] >= 0 && total[l] > 0);
            if (__builtin_expect(!is_over && round - began[l] < net->most_events, 1)) {
                const double *change = net->changes + (int64_t)choice[l] * species;
                for (int64_t s = 0; s < species; s++)
                    x[s][l] += change[s];
                continue;
            }
            for (int64_t s = 0; s < species; s++)
                states[rows[l] * species + s] = is_over ? x[s][l] : NAN;
            events += round - began[l], rows[l] = -1, busy--;
        }
        round++;
    }
    free(x);
    return events;
}
