#ifndef DREAM_GILLESPIE_H
#define DREAM_GILLESPIE_H

#include <stdint.h>

typedef struct {
    int64_t species, reactions, most_events;
    /* Rows of (reaction, species, n), by reaction and ending with -1: each multiplies the
     * reaction's propensity by the species' count less n. */
    const int64_t *terms;
    const double *changes; /* (reaction, species) */
} network;

/* For each of `count` rows of rates, the state after `duration`, or NaN if that takes too many
 * events. Returns the number of events, or -1 if memory ran out. */
int64_t gillespie(const network *net, const double *rates, int64_t count, const double *start,
                  double duration, uint64_t seed, double *states);

#endif
