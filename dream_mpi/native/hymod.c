/* HYMOD in daily steps: a Pareto-distributed soil store (Moore 1985) that feeds three quick
 * reservoirs in series and one slow reservoir. All stores start empty. */
#include "watershed.h"

ledger hymod(const double *parameters, const double *rain, const double *evaporation, int64_t days,
             double *discharge)
{
    const double height = parameters[0], power = parameters[1] + 1, quick_share = parameters[2];
    const double slow_rate = parameters[3], quick_rate = parameters[4];
    const double capacity = height / power, root = 1 / power;
    double filling = 0; /* of the soil store, from 0 to 1 */
    double slow = 0, quick[3] = {0, 0, 0}, dried = 0;

    for (int64_t day = 0; day < days; day++) {
        double effective = 0;
        if (rain[day] > 0) { /* on a dry day the two powers cancel */
            double headroom = pow(1 - filling, root) - rain[day] / height;
            double wetted = headroom > 0 ? 1 - pow(headroom, power) : 1;
            effective = rain[day] - (wetted - filling) * capacity;
            filling = wetted;
        }
        double kept = 1 - evaporation[day] / capacity;
        dried += kept > 0 ? filling * (1 - kept) : filling;
        filling = kept > 0 ? filling * kept : 0;

        double flow = quick_share * effective;
        for (int reservoir = 0; reservoir < 3; reservoir++)
            flow = route(quick + reservoir, flow, quick_rate);
        discharge[day] = flow + route(&slow, (1 - quick_share) * effective, slow_rate);
    }
    return (ledger){dried * capacity, filling * capacity + slow + quick[0] + quick[1] + quick[2], 0};
}
