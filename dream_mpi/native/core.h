/* The numerical kernels. None touches Python, and each works on one point at a time, so no
 * result can depend on how points were batched. */
#ifndef DREAM_CORE_H
#define DREAM_CORE_H

#include <stdint.h>

#include "philox.h"

enum { MAX_PAIRS = 16 };

typedef struct {
    int64_t dimensions;
    const double *archive; /* the rows a move may draw on */
    int64_t archive_size;
    const double *crossover; /* probability of each crossover value */
    int64_t crossovers;
    const double *noise; /* sd of the additive noise, by dimension */
    int pairs;
    double jitter, jump_scale, unit_jump, snooker;
} move_settings;

/* What all candidates of one step share. `kind` is a crossover index, or `crossovers` for a
 * unit jump, or `crossovers + 1` for a snooker move through the archive row `anchor`. */
typedef struct {
    int64_t kind, anchor;
} move;

move choose_move(const move_settings *settings, stream *random);

/* Writes a candidate to `to` and returns the log of its Hastings factor. */
double apply_move(const move_settings *settings, move chosen, stream *random, const double *from,
                  double *to);

enum prior_family { PRIOR_FLAT, PRIOR_NORMAL, PRIOR_LOGNORMAL, PRIOR_LOGUNIFORM };

typedef struct {
    double family, low, high, centre, spread;
} prior_row;

/* Without normalising constants; minus infinity outside the bounds. */
double log_prior(const prior_row *table, int64_t dimensions, const double *x);

/* parameters: Cmax, b, alpha, Rs, Rq. Everything in mm and days. */
void hymod(const double *parameters, const double *rain, const double *evaporation, int64_t days,
           double *discharge);

/* parameters: alpha, beta, gamma, delta, and prey and predators at times[0].
 * Writes (prey, predators) for each time, or NaN from where the solver gave up. */
void lotka_volterra(const double *parameters, const double *times, int64_t count, double *states);

#endif
