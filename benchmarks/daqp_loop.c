/* Solves a list of QPs that share their matrices, on one factorised DAQP workspace, without leaving C. */
#include <stdlib.h>

#include "api.h"
#include "utils.h"

typedef struct {
    DAQPProblem problem;
    DAQPSettings settings;
    DAQPWorkspace work;
} Loop;

/* The first `size` bounds are on the variables, and the next `size` on `rows`. Returns NULL on failure. */
Loop *start(int size, double *hessian, double *rows, double *gradient, double *low, double *high) {
    Loop *loop = calloc(1, sizeof(Loop));
    loop->problem = (DAQPProblem){.n = size, .m = 2 * size, .ms = size, .H = hessian, .f = gradient, .A = rows,
                                  .bupper = high, .blower = low, .sense = calloc(2 * size, sizeof(int))};
    daqp_default_settings(&loop->settings);
    loop->settings.primal_tol = 1e-9;
    loop->work.settings = &loop->settings;
    return setup_daqp(&loop->problem, &loop->work, NULL) < 0 ? NULL : loop;
}

/* With `warm`, each starts from the last one's active set. Returns how many were not solved. */
int solve(Loop *loop, int count, int warm, double *gradients, double *lows, double *highs, double *answers) {
    int size = loop->problem.n, unsolved = 0;
    for (int i = 0; i < count; i++) {
        DAQPResult result = {.x = answers + i * size};
        loop->problem.f = gradients + i * size;
        loop->problem.blower = lows + 2 * i * size;
        loop->problem.bupper = highs + 2 * i * size;
        if (!warm) {
            daqp_deactivate_constraints(&loop->work);
            reset_daqp_workspace(&loop->work);
        }
        daqp_update_ldp(DAQP_UPDATE_v | DAQP_UPDATE_d, &loop->work, &loop->problem);
        daqp_solve(&result, &loop->work);
        unsolved += result.exitflag < 1;
    }
    return unsolved;
}
