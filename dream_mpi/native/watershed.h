/* Daily rainfall-runoff models, in mm and days, and signatures of a discharge record. */
#ifndef DREAM_WATERSHED_H
#define DREAM_WATERSHED_H

#include <math.h>
#include <stdint.h>

/* Where the rain that was not discharged went, over the whole record. */
typedef struct {
    double lost;   /* to the air, or to deep ground water */
    double stored; /* at the end */
    double made;   /* by the model's own rules */
} ledger;

typedef ledger watershed(const double *parameters, const double *rain, const double *evaporation,
                         int64_t days, double *discharge);

/* models/watersheds.py has the order of their parameters. */
watershed hymod, hmodel, sacsma;

/* A linear reservoir over one day; returns its outflow. */
static inline double route(double *content, double inflow, double rate)
{
    double water = *content + inflow;
    *content = (1 - rate) * water;
    return rate * water;
}

/* Baseflow's share of the discharge. A NaN is a gap, after which the filter starts again. */
double baseflow_index(const double *discharge, int64_t days);

/* Writes van Genuchten's alpha and n, or NaN, for the logarithms of flows in rising order. */
void fit_flow_duration(const double *log_flows, int64_t count, double *alpha_and_n);

#endif
