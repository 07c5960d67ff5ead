/* The numerical kernels. None touches Python, and each works on one point at a time, so no
 * result can depend on how points were batched. */
#ifndef DREAM_CORE_H
#define DREAM_CORE_H

#include <math.h>
#include <stdint.h>

#include "philox.h"

enum prior_family { PRIOR_FLAT, PRIOR_NORMAL, PRIOR_LOGNORMAL, PRIOR_LOGUNIFORM };

typedef struct {
    double family, low, high, centre, spread;
} prior_row;

/* Returns the log prior without normalising constants, or minus infinity outside the bounds. */
double log_prior(const prior_row *table, int64_t dimensions, const double *x);

enum dimension_kind { CONTINUOUS, STEPPED, SIMPLEX, SIMPLEX_END, PERMUTED };
enum bounds_rule { BOUNDS_REJECT, BOUNDS_FOLD, BOUNDS_REFLECT, BOUNDS_CLIP };

/* A row of the table in problem/space.py. */
typedef struct {
    double kind;
    double first, size;                 /* of its simplex or permutation */
    double offset, stride, denominator; /* value k of a grid is (offset + k stride) / denominator */
    double period;                      /* 0 unless its range is a circle */
} dimension;

/* Returns a - b, the shorter way round if there is a period. Swapping the two only flips the sign,
 * so a jump that is made of such differences stays symmetric. */
static inline double difference_of(double a, double b, double period)
{
    return period > 0 ? a - b - period * nearbyint((a - b) / period) : a - b;
}

/* Moves x by whole periods into the one that begins at `low`. */
static inline double wrap(double x, double low, double period)
{
    const double offset = x - low;
    return offset >= 0 && offset < period ? x : low + (offset - period * floor(offset / period));
}

typedef struct {
    const int64_t *columns;
    int64_t count;
} subset;

typedef struct {
    int64_t dimensions, bounds;
    const dimension *rows;
    const prior_row *prior;
    subset free;    /* may take any value: neither discrete, nor the end of a simplex */
    subset jumping; /* all but the permuted */
    subset stepped, permuted;
} space;

/* Turns a symmetric jump into the point that it leads to. */
void land(const space *s, stream *random, const double *from, double *jump_then_to);

/* Sets the last entry of each simplex that has moved. */
void close_simplexes(const space *s, const double *from, double *to);

enum { MAX_PAIRS = 16 };

typedef struct {
    space space;
    const double *archive; /* the rows a move may draw on */
    int64_t archive_size, row_width;
    const double *crossover; /* probability of each crossover value */
    int64_t crossovers;
    const double *noise; /* sd of the additive noise, by dimension */
    int pairs;
    double jitter, jump_scale, unit_jump, snooker, probe, random_swap;
    /* For a random walk in the jumping dimensions: its sds, or its Cholesky factor by columns. */
    const double *walk;
    int64_t walk_size;
} move_settings;

enum move_type { DIFFERENCE, SNOOKER, PROBE, WALK, SWAP };

/* What all candidates of one step share. `kind` is what the step is recorded as: a crossover
 * index, or `crossovers` for a unit jump, probe, walk or swap, or `crossovers + 1` for a snooker
 * move through the archive row `anchor`. The learned moves follow. */
typedef struct {
    enum move_type type;
    int64_t kind, anchor;
} move;

move choose_move(const move_settings *settings, stream *random);

/* Writes a candidate to `to` and returns the log of its Hastings factor. */
double apply_move(const move_settings *settings, move chosen, stream *random, const double *from,
                  double *to);

enum sigma_source { SIGMA_FIXED, SIGMA_FROM_POINT, SIGMA_INTEGRATED };

typedef struct {
    double source, value; /* sigma itself, or its index in the point */
} error_model;

/* `observed` and `simulated` are (rows, series), and a NaN in `observed` is left out. With `logs`,
 * `observed` holds logarithms, and their Jacobian is the caller's to add. */
double gaussian(const error_model *errors, int64_t series, const double *observed, int64_t rows,
                int logs, const double *simulated, const double *point);

enum { MAX_ORDER = 4 };

/* For v_t = sum phi_j v_(t-j) + spread_t a_t, with NaN in `values` for a gap: writes each value's
 * standardised distance from its prediction, and the sd of that prediction. The series begins at
 * its first value, from zeros, and that value's spread is multiplied by `first_spread`. */
void whiten(const double *phi, int order, double first_spread, const double *values,
            const double *spreads, int64_t count, double *innovations, double *scales);

/* Coordinates in which a posterior is nearer to normal; stats/mixtures/coordinates.py fits them. */
typedef struct {
    /* The bounds that a logarithm removes, or infinite. If low is above high, they are the ends of
     * a circle, which is cut opposite `centre`. */
    double low, high;
    double centre, scale, skew, tail;
} axis;

typedef struct {
    int64_t dimensions, bend_count;
    const axis *axes;
    const double *bends; /* rows of a vertex, a direction along and a direction across */
} coordinates;

/* Maps a point x to y, and returns log |dy/dx|. */
double to_coordinates(const coordinates *map, const double *x, double *y);
/* A y that lies beyond the cut of a circle is no point, and gives NaN. */
void from_coordinates(const coordinates *map, double *y_then_x);

/* The autoregressive flow of stats/mixtures/flow.py. The matrices are stored by rows. */
typedef struct {
    int64_t dimensions, drivers, shear_count;
    double log_determinant;
    const double *centre, *whiten, *unwhiten, *effects, *shears;
} flow;

/* Maps a point y to z in place, and returns log |dz/dy|. `work` holds one point. */
double to_flow(const flow *map, double *y_then_z, double *work);
void from_flow(const flow *map, double *z_then_y, double *work);

enum { MAX_BENDS = 6, MAX_DRIVERS = 4, DRIVER_TERMS = 8, MAX_COMPONENTS = 33, MAX_PARTS = 64 };

/* Moves by a proposal as stats/mixtures/packed.py lays it out: an independent draw if `step` is 0,
 * or else a local step of that size, up to 1. Returns the log Hastings factor. `scratch` holds two
 * points. */
double mixture_move(const double *packed, int64_t dimensions, double step, stream *random,
                    const double *from, double *to, double *scratch);

/* The purposes of random streams, numbered as in dream_mpi/randomness.py. */
enum purpose { PURPOSE_MOVE = 3, PURPOSE_SELECT = 4, PURPOSE_ACCEPT = 5 };

/* A state is a row: the point, and then these. */
enum { LOG_PRIOR, LOG_LIKELIHOOD, TICKET, EXTRAS };

/* Where a chain is in its step: the columns of `population.status`. */
typedef struct {
    int64_t generation; /* the last one completed */
    int64_t phase;      /* what the chain does once no result is missing */
    int64_t missing, move, chosen;
} chain_status;

enum { MIXTURE, UNIT_JUMP_SHARE, PROBE_SHARE, LEARNED_SHARES }; /* a row of `shares` */

enum phase { PROPOSE, SELECT, DECIDE };

/* A view of arrays that Python owns; methods/mcmc/moves/population.py describes them. */
typedef struct {
    uint64_t seed;
    int64_t chains, dimensions, tries, first_ticket, lag, epoch_length, epochs, window_length;
    move_settings moves; /* all but what depends on the epoch */
    double prior_constant;
    const double *archive, *crossover;
    const int64_t *span;
    chain_status *status;
    double *current, *slots, *factor, *window_states, *asked_points;
    int64_t *waiting, *window_moves, *asked_tickets;
    int64_t by_halves;         /* the first half of the chains uses epoch 0, and the rest epoch 1 */
    int64_t in_halves;         /* moves draw on the other half of the chains, as they are now */
    double archive_jumps;      /* but this share of unit jumps draws on the archive, */
    int64_t first_hop;         /* from this generation on */
    int64_t walks;             /* `mixtures` holds the factors of a random walk instead */
    const double *temperature; /* the power on the likelihood */
    /* For each epoch: which of the two mixtures is in use, or -1; the shares of unit jumps
     * and of probes; and the share of each learned move, whose sizes are in `steps`. */
    const double *shares, *steps, *mixtures;
    int64_t step_count, mixture_size;
    double *scratch, *verdicts; /* the last: steps rejected and accepted, by kind of move */
} population;

/* Takes each chain before `stop` as far as it can go without new results, but into no generation
 * past `horizon`. Returns the number of points asked for, and says if the horizon held one back. */
int64_t advance_chains(const population *p, int64_t horizon, int64_t stop, int *held_back);

/* The try that a chain would make from `origin` in a generation still to come, as a row with its
 * extras, and the log of the uniform that would judge it. Returns the kind of move, or -1 if the
 * model would not be run. */
int64_t foresee(const population *p, int64_t index, int64_t generation, int64_t slot,
                const double *origin, double *row, double *log_uniform);

/* Gives a chain one result. Returns 0 if nothing is waiting for this ticket. */
int tell_chain(const population *p, int64_t ticket, double log_likelihood);

/* parameters: alpha, beta, gamma, delta, and prey and predators at times[0].
 * Writes (prey, predators) for each time, or NaN from where the solver gave up. */
void lotka_volterra(const double *parameters, const double *times, int64_t count, double *states);

#endif
