/* What an SOC estimator in C gives to fastbms. docs/firmware.md has an example.
 *
 * Many strings of cells run side by side, each with a state of its own. Keep everything that lasts from one call to
 * the next in that state, and nothing in a global or a static variable.
 */
#ifndef FASTBMS_H
#define FASTBMS_H

#include <stddef.h>

#if defined(_WIN32)
#define BMS_API __declspec(dllexport)
#elif defined(__GNUC__)
#define BMS_API __attribute__((visibility("default")))
#else
#define BMS_API
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* The bytes of state for a string of this many cells. fastbms allocates them, zeroed and aligned to 64 bytes. */
BMS_API size_t bms_size(int cells);

/* Called once, with the first guess of each cell's SOC, from 0 to 1. */
BMS_API void bms_start(void *state, int cells, const double *soc);

/* Optional. Called after bms_start for each number in the arm's options; true is 1 and false is 0. */
BMS_API void bms_option(void *state, const char *name, double value);

/* Optional. Called before each bms_update of a pack that balances, with the current that each cell has bled. */
BMS_API void bms_bleed(void *state, double step_s, const double *bleed_a);

/* Called after each step. The string's current flowed for step_s, with positive charging. The terminal voltages and
 * the temperatures, one per cell, were read at the step's end. A missing reading is NaN.
 * Write each cell's SOC, from 0 to 1, and its standard deviation. Both arrays hold what the last call left in them.
 */
BMS_API void bms_update(void *state, double step_s, double current_a, const double *voltage_v,
                        const double *temperature_c, double *soc, double *soc_std);

#ifdef __cplusplus
}
#endif

#endif
