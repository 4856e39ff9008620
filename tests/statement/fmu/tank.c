/* A tank, x' = g - outflow(x), as an FMU of FMI 2 for Model Exchange. Its parameter `trait` chooses how it behaves.
   It counts the calls that the standard forbids in breaches.txt, and its loads in the file that TANK_LOADS names. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include "fmi2Functions.h"

enum { LEVEL, D_LEVEL, INFLOW, GAUGE, COUNT };
enum { PLAIN, STEADY_START, KEPT_INFLOW, ROOT, QUOTIENT, NARROW, NEWTON, STEP_EVENT, FATAL };
typedef struct { double v[COUNT], time, completed, kept, guess; int trait, failed; } State;
typedef struct { State state; const fmi2CallbackFunctions *callbacks; } Model;
#define S (((Model *)c)->state)
#define V S.v

static void tally(const char *name) {
    FILE *file = fopen(name, "a");
    if (file) fputc('.', file), fclose(file);
}
__attribute__((constructor)) static void loaded(void) { if (getenv("TANK_LOADS")) tally(getenv("TANK_LOADS")); }

static fmi2Status update(fmi2Component c) {
    double x = V[LEVEL], g = V[INFLOW], rate = g - x;
    if (S.failed) return tally("breaches.txt"), fmi2Error;
    if (S.trait == KEPT_INFLOW) rate += S.kept;
    if (S.trait == ROOT) rate = sqrt(g - x);
    if (S.trait == QUOTIENT) rate = -x / g;
    if (S.trait == NARROW) rate = sqrt((g - 0.3) * (0.4 - g));
    if (S.trait == NEWTON) {
        while (fabs(pow(S.guess, 3) + S.guess - x) > 1e-5)
            S.guess -= (pow(S.guess, 3) + S.guess - x) / (3 * S.guess * S.guess + 1);
        rate = g - S.guess;
    }
    V[D_LEVEL] = rate, V[GAUGE] = x;
    if (isfinite(rate) && x > -5) return fmi2OK;
    S.failed = 1;
    ((Model *)c)->callbacks->logger(NULL, "tank", fmi2Error, "error", "No rate at the level %g.", x);
    return S.trait == FATAL ? fmi2Fatal : fmi2Error;
}

fmi2Status fmi2Reset(fmi2Component c) { return S = (State){.v = {1}, .completed = -INFINITY}, fmi2OK; }
fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible, fmi2Boolean logging) {
    Model *model = calloc(1, sizeof(Model));
    model->callbacks = callbacks;
    return fmi2Reset(model), model;
}
void fmi2FreeInstance(fmi2Component c) { free(c); }
fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean a, fmi2Real b, fmi2Real t0, fmi2Boolean d, fmi2Real tf) {
    return fmi2SetTime(c, t0);
}
fmi2Status fmi2EnterInitializationMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2ExitInitializationMode(fmi2Component c) {
    if (S.trait == STEADY_START) V[LEVEL] = V[INFLOW];
    S.kept = V[INFLOW];
    return update(c);
}
fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *info) { return *info = (fmi2EventInfo){0}, fmi2OK; }
fmi2Status fmi2EnterContinuousTimeMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2SetTime(fmi2Component c, fmi2Real t) {
    if (t < S.completed) tally("breaches.txt");
    return S.time = t, fmi2OK;
}
fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean final, fmi2Boolean *event, fmi2Boolean *end) {
    S.completed = S.time;
    *event = S.trait == STEP_EVENT && V[LEVEL] > 2, *end = 0;
    return fmi2OK;
}
fmi2Status fmi2SetInteger(fmi2Component c, const fmi2ValueReference r[], size_t n, const fmi2Integer values[]) {
    return S.trait = values[0], fmi2OK;
}
fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference r[], size_t n, const fmi2Real values[]) {
    while (n--) V[r[n]] = values[n];
    return fmi2OK;
}
fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference r[], size_t n, fmi2Real values[]) {
    fmi2Status status = update(c);
    while (n--) values[n] = V[r[n]];
    return status;
}
fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real x[], size_t n) { return V[LEVEL] = x[0], fmi2OK; }
fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real x[], size_t n) { return x[0] = V[LEVEL], fmi2OK; }
fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real f[], size_t n) {
    return fmi2GetReal(c, (fmi2ValueReference[]){D_LEVEL}, 1, f);
}
