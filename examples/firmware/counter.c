/* A coulomb counter as firmware has it: whole millivolts, milliamperes and microampere-seconds, and no floating point
 * past its inputs. It resets a cell at full, and from a table after a rest. docs/firmware.md runs it.
 */
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "fastbms.h"

#define POINTS 15
static const int32_t PERMILLE[POINTS] = {0, 10, 20, 40, 70, 100, 150, 200, 300, 500, 700, 800, 950, 985, 1000};
static const int32_t MILLIVOLTS[POINTS] = {1999, 2265, 2460, 2708, 2887, 2978, 3108, 3168,
                                           3206, 3266, 3274, 3310, 3316, 3374, 3598}; /* of LFP */

typedef struct {
    int32_t cells;
    int32_t full_mv, taper_ma, rest_ma;
    int64_t capacity_uas, rest_ms; /* the options end here */
    int64_t rested_ms;
    int64_t charge_uas[]; /* one for each cell */
} Counter;

static int64_t nearest(double value) { return (int64_t)(value < 0 ? value - 0.5 : value + 0.5); }

static int64_t charge_at_rest(const Counter *counter, int64_t mv) {
    int i = 1;
    if (mv <= MILLIVOLTS[0]) return 0;
    if (mv >= MILLIVOLTS[POINTS - 1]) return counter->capacity_uas;
    while (MILLIVOLTS[i] < mv) i++;
    const int64_t rise = PERMILLE[i] - PERMILLE[i - 1], span = MILLIVOLTS[i] - MILLIVOLTS[i - 1];
    return counter->capacity_uas / 1000 * (PERMILLE[i - 1] + rise * (mv - MILLIVOLTS[i - 1]) / span);
}

size_t bms_size(int cells) { return sizeof(Counter) + cells * sizeof(int64_t); }

void bms_start(void *state, int cells, const double *soc) {
    Counter *counter = state;
    counter->cells = cells;
    counter->capacity_uas = 100 * 3600000000LL;
    counter->full_mv = 3530;
    counter->taper_ma = 5000;
    counter->rest_ma = 1000;
    counter->rest_ms = 2 * 3600000;
    for (int i = 0; i < cells; i++) counter->charge_uas[i] = nearest(soc[i] * counter->capacity_uas);
}

void bms_option(void *state, const char *name, double value) {
    Counter *counter = state;
    if (!strcmp(name, "capacity_ah") && value > 0) { /* each cell keeps its SOC */
        int64_t capacity_uas = nearest(value * 3.6e9);
        for (int i = 0; i < counter->cells; i++)
            counter->charge_uas[i] = nearest((double)counter->charge_uas[i] / counter->capacity_uas * capacity_uas);
        counter->capacity_uas = capacity_uas;
    }
    if (!strcmp(name, "full_v")) counter->full_mv = nearest(value * 1e3);
    if (!strcmp(name, "full_current_a")) counter->taper_ma = nearest(value * 1e3);
    if (!strcmp(name, "rest_current_a")) counter->rest_ma = nearest(value * 1e3);
    if (!strcmp(name, "rest_hours")) counter->rest_ms = nearest(value * 3.6e6);
}

void bms_bleed(void *state, double step_s, const double *bleed_a) {
    Counter *counter = state;
    const int64_t ms = nearest(step_s * 1e3);
    for (int i = 0; i < counter->cells; i++)
        if (bleed_a[i] > 0) counter->charge_uas[i] -= nearest(bleed_a[i] * 1e3) * ms;
}

void bms_update(void *state, double step_s, double current_a, const double *voltage_v,
                const double *temperature_c, double *soc, double *soc_std) {
    Counter *counter = state;
    const int missing = isnan(current_a);
    const int64_t ms = nearest(step_s * 1e3), ma = missing ? 0 : nearest(current_a * 1e3), full = counter->capacity_uas;
    const int resting = !missing && ma >= -counter->rest_ma && ma <= counter->rest_ma;
    const int tapered = !missing && ma >= -counter->rest_ma && ma <= counter->taper_ma;
    const double per_uas = 1.0 / full;
    (void)temperature_c;

    counter->rested_ms = resting ? counter->rested_ms + ms : 0;
    const int rested = counter->rested_ms >= counter->rest_ms;
    if (rested) counter->rested_ms = 0;

    for (int i = 0; i < counter->cells; i++) {
        int64_t charge = counter->charge_uas[i] + ma * ms;
        if ((tapered || rested) && !isnan(voltage_v[i])) {
            const int64_t mv = nearest(voltage_v[i] * 1e3);
            if (tapered && mv >= counter->full_mv)
                charge = full;
            else if (rested)
                charge = charge_at_rest(counter, mv);
        }
        counter->charge_uas[i] = charge = charge < 0 ? 0 : charge > full ? full : charge;
        soc[i] = charge == full ? 1.0 : charge * per_uas;
        soc_std[i] = 0.03; /* what its data sheet claims */
    }
}
