/* A falling body, as an FMU of FMI 2 for Model Exchange. Each macro gives it one more trait. */
#include <math.h>
#include <stdlib.h>
#include "fmi2Functions.h"

enum { HEIGHT, SPEED, D_HEIGHT, D_SPEED, DRAG, AREA, MACH, FORCE, COUNT };
typedef struct { double v[COUNT], time, last; int failed; } Model;
#define M ((Model *)c)
#define V M->v

static fmi2Status update(fmi2Component c) {
#ifdef FLOOR
    M->failed |= V[HEIGHT] < 200 || V[HEIGHT] > 500;
#endif
    V[MACH] = V[SPEED] / 340;
    V[FORCE] = V[AREA] * V[DRAG] * V[SPEED] * V[SPEED];
    V[D_HEIGHT] = -V[SPEED];
    V[D_SPEED] = 9.81 + 0.1 * sin(M->time) - V[FORCE] + M->last;
    return M->failed ? fmi2Error : fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible, fmi2Boolean logging) {
    fmi2Component c = calloc(1, sizeof(Model));
    V[HEIGHT] = 500, V[AREA] = 0.01;
    return c;
}
void fmi2FreeInstance(fmi2Component c) { free(c); }
fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean a, fmi2Real b, fmi2Real t0, fmi2Boolean d, fmi2Real tf) {
    return fmi2SetTime(c, t0);
}
fmi2Status fmi2EnterInitializationMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2ExitInitializationMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2EnterContinuousTimeMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2Terminate(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2SetTime(fmi2Component c, fmi2Real t) { return M->time = t, fmi2OK; }

fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *info) {
    *info = (fmi2EventInfo){0};
#ifdef TIME_EVENT
    info->nextEventTimeDefined = 1, info->nextEventTime = 3;
#endif
    return fmi2OK;
}
fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean final, fmi2Boolean *event, fmi2Boolean *end) {
    *event = *end = 0;
#ifdef STEP_EVENT
    *event = M->time > 5;
#endif
#ifdef DELAY
    M->last = M->time;
#endif
    return fmi2OK;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference r[], size_t n, fmi2Real values[]) {
    fmi2Status status = update(c);
    while (n--) values[n] = V[r[n]];
    return status;
}
fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference r[], size_t n, const fmi2Real values[]) {
    while (n--) V[r[n]] = values[n];
    return fmi2OK;
}
static const fmi2ValueReference states[] = {HEIGHT, SPEED}, rates[] = {D_HEIGHT, D_SPEED};
fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real x[], size_t n) { return fmi2SetReal(c, states, n, x); }
fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real x[], size_t n) { return fmi2GetReal(c, states, n, x); }
fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real f[], size_t n) { return fmi2GetReal(c, rates, n, f); }
fmi2Status fmi2GetNominalsOfContinuousStates(fmi2Component c, fmi2Real x[], size_t n) { return x[0] = x[1] = 1, fmi2OK; }

/* It leaves out the drag. */
fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference unknowns[], size_t m,
                                        const fmi2ValueReference knowns[], size_t n, const fmi2Real seed[], fmi2Real out[]) {
    out[0] = -seed[1], out[1] = 0;
    return fmi2OK;
}
