/* One step of a chain, as a state machine that pauses wherever it needs the model.
 *
 * This is multiple-try Metropolis-Hastings (Liu, Liang and Wong 2000). A step has a slot for each
 * try, then one for each reference point; with one try there are none, and it is the plain rule.
 * A slot's weight is its posterior density times its Hastings factor from the current state. */
#include <string.h>

#include "core.h"

typedef struct {
    const population *p;
    int64_t index;
    chain_status *status;
    double *current, *slots, *factor;
    int64_t *waiting;
} chain;

static int64_t width(const population *p) { return p->dimensions + EXTRAS; }
static int64_t slot_count(const population *p) { return 2 * p->tries - 1; }
static double *slot_row(const chain *c, int64_t slot) { return c->slots + slot * width(c->p); }

static chain chain_at(const population *p, int64_t index)
{
    int64_t first = index * slot_count(p);
    return (chain){p, index, p->status + index, p->current + index * width(p),
                   p->slots + first * width(p), p->factor + first, p->waiting + first};
}

static stream step_stream(const chain *c, enum purpose purpose)
{
    return stream_at(c->p->seed, purpose, c->index, c->status->generation + 1, 0);
}

/* Returns a slot's log weight relative to the current state, so that a constant in the
 * log-likelihood drops out. */
static double log_weight(const chain *c, int64_t slot)
{
    const double *there = slot_row(c, slot) + c->p->dimensions;
    const double *here = c->current + c->p->dimensions;
    return *c->p->temperature * (there[LOG_LIKELIHOOD] - here[LOG_LIKELIHOOD]) +
           (there[LOG_PRIOR] - here[LOG_PRIOR]) + c->factor[slot];
}

static double log_add(double a, double b)
{
    double high = fmax(a, b), low = fmin(a, b);
    return low == -INFINITY ? high : high + log1p(exp(low - high));
}

static double log_total(const chain *c, int64_t first, int64_t stop)
{
    double total = -INFINITY;
    for (int64_t slot = first; slot < stop; slot++)
        total = log_add(total, log_weight(c, slot));
    return total;
}

/* Applies the acceptance rule, with the reference points in the slots before `stop`. */
static int accepts(const chain *c, int64_t stop)
{
    double forward = log_total(c, 0, c->p->tries);
    double backward = log_add(log_total(c, c->p->tries, stop), 0); /* with the current state */
    stream random = step_stream(c, PURPOSE_ACCEPT);
    return log(next_uniform(&random)) < forward - backward;
}

/* How the points of one step are drawn. */
typedef struct {
    move_settings settings;
    move chosen;
    const double *mixture;
} recipe;

/* Chooses a step's move, from the archive and tuning as they stood `lag` generations earlier. */
static recipe recipe_for(const population *p, int64_t index, int64_t generation)
{
    int64_t known = generation - p->lag, epoch = known < 0 ? 0 : known / p->epoch_length;
    if (p->by_halves)
        epoch = index >= p->chains / 2;
    if (epoch >= p->epochs)
        epoch = p->epochs - 1;
    const double *shares = p->shares + epoch * (LEARNED_SHARES + p->step_count);
    recipe r = {p->moves, {DIFFERENCE, 0, -1}, NULL};
    r.settings.archive = p->archive + p->span[2 * epoch] * p->dimensions;
    r.settings.archive_size = p->span[2 * epoch + 1] - p->span[2 * epoch];
    r.settings.crossover = p->crossover + epoch * r.settings.crossovers;
    r.settings.unit_jump = shares[UNIT_JUMP_SHARE];
    r.settings.probe = shares[PROBE_SHARE];

    /* Stream 0 of a step chooses the move, and stream s + 1 makes the point in slot s. */
    stream random = stream_at(p->seed, PURPOSE_MOVE, index, generation, 0);
    const double *fitted = p->mixtures + (shares[MIXTURE] > 0) * p->mixture_size;
    if (p->walks) {
        r.settings.walk = fitted;
    } else if (shares[MIXTURE] >= 0) {
        double left = next_uniform(&random);
        for (int64_t size = 0; size < p->step_count; size++) {
            if ((left -= shares[LEARNED_SHARES + size]) < 0) {
                r.chosen.kind = r.settings.crossovers + 2 + size;
                r.mixture = fitted;
                return r;
            }
        }
    }
    const move_settings archived = r.settings;
    if (p->in_halves) {
        const int64_t half = p->chains / 2;
        r.settings.archive = p->current + (index < half ? half : 0) * width(p);
        r.settings.archive_size = index < half ? p->chains - half : half;
        r.settings.row_width = width(p);
    }
    r.chosen = choose_move(&r.settings, &random);
    int is_unit = r.chosen.type == DIFFERENCE && r.chosen.kind == r.settings.crossovers;
    if (p->in_halves && is_unit && generation >= p->first_hop &&
        next_uniform(&random) < p->archive_jumps)
        r.settings = archived;
    return r;
}

/* The mixture knows the free coordinates only, and the rest stay as they are. */
static double learned_move(const population *p, const recipe *r, stream *random, const double *from,
                           double *to)
{
    const subset free = p->moves.space.free;
    double *before = p->scratch, *after = before + free.count;
    for (int64_t i = 0; i < free.count; i++)
        before[i] = from[free.columns[i]];
    double step = p->steps[r->chosen.kind - r->settings.crossovers - 2];
    double factor = mixture_move(r->mixture, free.count, step, random, before, after,
                                 after + free.count);
    memcpy(to, from, (size_t)p->dimensions * sizeof(double));
    for (int64_t i = 0; i < free.count; i++)
        to[free.columns[i]] = after[i];
    close_simplexes(&p->moves.space, from, to);
    return factor;
}

/* Writes a slot's row, and returns its log Hastings factor from `origin`. */
static double draw(const population *p, const recipe *r, int64_t index, int64_t generation,
                   int64_t slot, const double *origin, double *row)
{
    const int64_t d = p->dimensions;
    stream random = stream_at(p->seed, PURPOSE_MOVE, index, generation, slot + 1);
    double factor = r->mixture ? learned_move(p, r, &random, origin, row)
                               : apply_move(&r->settings, r->chosen, &random, origin, row);
    int64_t step_number = (generation - 1) * p->chains + index;
    row[d + LOG_PRIOR] = p->prior_constant + log_prior(p->moves.space.prior, d, row);
    row[d + LOG_LIKELIHOOD] = -INFINITY;
    row[d + TICKET] = (double)(p->first_ticket + step_number * slot_count(p) + slot);
    return factor;
}

/* Draws slots `first` to `stop` around `origin`, and asks for those that can matter.
 *
 * All slots of a step use one move. Snooker slots share their anchor, and so their line: along
 * it the move is symmetric, and the Hastings factors make it a move for the whole space. */
static void fill(const chain *c, const double *origin, double origin_factor, int64_t first,
                 int64_t stop, int64_t *asked)
{
    const population *p = c->p;
    const int64_t d = p->dimensions, generation = c->status->generation + 1;
    recipe r = recipe_for(p, c->index, generation);
    c->status->move = r.chosen.kind;
    for (int64_t slot = first; slot < stop; slot++) {
        double *row = slot_row(c, slot);
        c->factor[slot] = origin_factor + draw(p, &r, c->index, generation, slot, origin, row);
        if (row[d + LOG_PRIOR] + c->factor[slot] > -INFINITY) {
            c->waiting[slot] = 1;
            c->status->missing++;
            p->asked_tickets[*asked] = (int64_t)row[d + TICKET];
            memcpy(p->asked_points + *asked * d, row, (size_t)d * sizeof(double));
            ++*asked;
        }
    }
}

int64_t foresee(const population *p, int64_t index, int64_t generation, int64_t slot,
                const double *origin, double *row, double *log_uniform)
{
    recipe r = recipe_for(p, index, generation);
    double factor = draw(p, &r, index, generation, slot, origin, row);
    stream random = stream_at(p->seed, PURPOSE_ACCEPT, index, generation, 0);
    *log_uniform = log(next_uniform(&random));
    return row[p->dimensions + LOG_PRIOR] + factor > -INFINITY ? r.chosen.kind : -1;
}

/* Selects one of the tries, with probability in proportion to its weight. */
static int64_t select_try(const chain *c)
{
    double total = log_total(c, 0, c->p->tries);
    stream random = step_stream(c, PURPOSE_SELECT);
    double left = next_uniform(&random);
    int64_t chosen = 0;
    for (int64_t slot = 0; slot < c->p->tries && left >= 0; slot++) {
        double share = exp(log_weight(c, slot) - total);
        if (share > 0)
            chosen = slot;
        left -= share;
    }
    return chosen;
}

static void complete(const chain *c, int accepted)
{
    const population *p = c->p;
    size_t bytes = (size_t)width(p) * sizeof(double);
    if (accepted)
        memcpy(c->current, slot_row(c, c->status->chosen), bytes);
    int64_t place = ++c->status->generation % p->window_length * p->chains + c->index;
    memcpy(p->window_states + place * width(p), c->current, bytes);
    p->window_moves[place] = c->status->move;
    p->verdicts[2 * c->status->move + accepted]++;
    c->status->phase = PROPOSE;
}

int64_t advance_chains(const population *p, int64_t horizon, int64_t stop, int *held_back)
{
    int64_t asked = 0;
    *held_back = 0;
    for (int64_t index = 0; index < stop; index++) {
        chain c = chain_at(p, index);
        while (!c.status->missing) {
            if (c.status->phase == DECIDE) {
                complete(&c, accepts(&c, slot_count(p)));
            } else if (c.status->phase == SELECT) {
                /* Reference points can only lower the ratio: if it fails without them, they
                 * need not be run. */
                if (!accepts(&c, p->tries)) {
                    complete(&c, 0);
                    continue;
                }
                int64_t slot = c.status->chosen = select_try(&c);
                fill(&c, slot_row(&c, slot), c.factor[slot], p->tries, slot_count(p), &asked);
                c.status->phase = DECIDE;
            } else if (c.status->generation < horizon) {
                fill(&c, c.current, 0, 0, p->tries, &asked);
                c.status->phase = p->tries > 1 ? SELECT : DECIDE;
            } else {
                *held_back = 1;
                break;
            }
        }
    }
    return asked;
}

int tell_chain(const population *p, int64_t ticket, double log_likelihood)
{
    if (ticket < p->first_ticket)
        return 0;
    int64_t place = (ticket - p->first_ticket) % (p->chains * slot_count(p));
    double *extras = p->slots + place * width(p) + p->dimensions;
    if (!p->waiting[place] || extras[TICKET] != (double)ticket)
        return 0;
    extras[LOG_LIKELIHOOD] = log_likelihood;
    p->waiting[place] = 0;
    p->status[place / slot_count(p)].missing--;
    return 1;
}
