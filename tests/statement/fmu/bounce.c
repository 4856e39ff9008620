/* A ball with drag, as an FMU of FMI 2 and 3, for Model Exchange and Co-Simulation. It bounces (a state event), and
   gravity halves at t = 1 (a time event). Its parameter `trait` adds one more behaviour.
   It notes each load (L), instance (I), free (F), step (S) and call that the standard forbids (!) in calls.txt. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include "fmi2Functions.h"
#include "fmi3Functions.h"

enum { H, V, D_H, D_V, DRAG, SPEED, FORCE, BOUNCES, TRAIT, TIME, COUNT };
enum { PLAIN, ENDS, STEP_EVENT, STEADY_START, EARLY_RETURN, DISCARDS, FAILS, CHATTERS };
enum { OK, DISCARD = 2, ERROR };
typedef struct { double v[COUNT], gravity, completed; int stepped, discarded, ended; } Model;
#define M ((Model *)c)
#define X M->v
#define IS(trait) (X[TRAIT] == trait)

static void note(char letter) {
    FILE *file = fopen("calls.txt", "a");
    if (file) fputc(letter, file), fclose(file);
}
static int reset(void *c) { return *M = (Model){.v = {[H] = 10, [DRAG] = 1}, .gravity = 10}, OK; }
static void *instantiate(void) {
    static int loaded;
    void *c = malloc(sizeof(Model));
    if (!loaded++) note('L');
    return note('I'), reset(c), c;
}
static int update(void *c) {
    X[SPEED] = fabs(X[V]), X[FORCE] = 0.02 * X[DRAG] * X[V] * X[SPEED];
    X[D_H] = X[V], X[D_V] = -M->gravity - X[FORCE];
    return IS(FAILS) && X[DRAG] > 5 ? ERROR : OK;
}
static int start(void *c) {
    if (IS(STEADY_START)) X[V] = -sqrt(M->gravity / (0.02 * X[DRAG]));
    return OK;
}
static int wants_step_event(void *c) { return IS(STEP_EVENT) && !M->stepped && X[H] < 8; }
static void handle_events(void *c) {
    if (X[TIME] >= 1) M->gravity = 5;
    if (wants_step_event(c)) M->stepped = 1, X[BOUNCES] += 100;
    if (X[H] <= 0 && X[V] < 0) {
        X[H] = 1e-12, X[BOUNCES]++, M->ended = IS(ENDS);
        if (!IS(CHATTERS)) X[V] *= -0.8;
    }
}
static int get(void *c, const unsigned r[], size_t n, double values[]) {
    int status = update(c);
    while (n--) values[n] = X[r[n]];
    return status;
}
static int set(void *c, const unsigned r[], size_t n, const double values[]) {
    while (n--) X[r[n]] = values[n];
    return OK;
}
static int set_time(void *c, double t) {
    if (t < M->completed) note('!');
    return X[TIME] = t, OK;
}
static int get_rates(void *c, double f[]) {
    if (IS(DISCARDS) && X[TIME] > 0.5 && M->discarded++ < 3) return DISCARD;
    return get(c, (unsigned[]){D_H, D_V}, 2, f);
}
static void step(void *c, double t, double size) {
    if (fabs(t - X[TIME]) > 1e-9 || M->ended) note('!');
    note('S');
    for (int i = 1; i <= 2000 && !M->ended; i++) {
        update(c);
        X[H] += size / 2000 * X[D_H], X[V] += size / 2000 * X[D_V], X[TIME] = t + i * size / 2000;
        handle_events(c);
    }
}

/* The functions that the two versions have alike, but for their names. */
#define BOTH(name, parameters, body) \
    fmi2Status fmi2##name parameters { return body; } \
    fmi3Status fmi3##name parameters { return body; }
BOTH(Reset, (void *c), reset(c))
BOTH(Terminate, (void *c), OK)
BOTH(ExitInitializationMode, (void *c), start(c))
BOTH(EnterEventMode, (void *c), OK)
BOTH(EnterContinuousTimeMode, (void *c), OK)
BOTH(SetTime, (void *c, double t), set_time(c, t))
BOTH(SetContinuousStates, (void *c, const double x[], size_t n), set(c, (unsigned[]){H, V}, 2, x))
BOTH(GetContinuousStates, (void *c, double x[], size_t n), get(c, (unsigned[]){H, V}, 2, x))
BOTH(GetEventIndicators, (void *c, double z[], size_t n), get(c, (unsigned[]){H}, 1, z))

void *fmi2Instantiate(fmi2String a, fmi2Type b, fmi2String d, fmi2String e, const fmi2CallbackFunctions *f, int g,
                      int h) { return instantiate(); }
void fmi2FreeInstance(void *c) { note('F'), free(c); }
fmi2Status fmi2SetupExperiment(void *c, int a, double b, double t0, int d, double e) { return set_time(c, t0); }
fmi2Status fmi2EnterInitializationMode(void *c) { return OK; }
fmi2Status fmi2GetReal(void *c, const unsigned r[], size_t n, double values[]) { return get(c, r, n, values); }
fmi2Status fmi2SetReal(void *c, const unsigned r[], size_t n, const double values[]) { return set(c, r, n, values); }
fmi2Status fmi2GetDerivatives(void *c, double f[], size_t n) { return get_rates(c, f); }
fmi2Status fmi2NewDiscreteStates(void *c, fmi2EventInfo *info) {
    handle_events(c);
    return *info = (fmi2EventInfo){0, M->ended, 0, 1, X[TIME] < 1, 1}, OK;
}
fmi2Status fmi2CompletedIntegratorStep(void *c, int final, int *event, int *end) {
    return M->completed = X[TIME], *event = wants_step_event(c), *end = 0, OK;
}
fmi2Status fmi2DoStep(void *c, double t, double size, int final) { return step(c, t, size), M->ended ? DISCARD : OK; }
fmi2Status fmi2GetBooleanStatus(void *c, const fmi2StatusKind kind, int *value) { return *value = M->ended, OK; }

void *fmi3InstantiateModelExchange(fmi3String a, fmi3String b, fmi3String d, bool e, bool f, void *g,
                                   fmi3LogMessageCallback h) { return instantiate(); }
void *fmi3InstantiateCoSimulation(fmi3String a, fmi3String b, fmi3String d, bool e, bool f, bool g, bool h,
                                  const unsigned i[], size_t j, void *k, fmi3LogMessageCallback l,
                                  fmi3IntermediateUpdateCallback m) { return instantiate(); }
void fmi3FreeInstance(void *c) { note('F'), free(c); }
fmi3Status fmi3EnterInitializationMode(void *c, bool a, double b, double t0, bool d, double e) {
    return set_time(c, t0);
}
fmi3Status fmi3GetFloat64(void *c, const unsigned r[], size_t n, double x[], size_t m) { return get(c, r, n, x); }
fmi3Status fmi3SetFloat64(void *c, const unsigned r[], size_t n, const double x[], size_t m) { return set(c, r, n, x); }
fmi3Status fmi3GetContinuousStateDerivatives(void *c, double f[], size_t n) { return get_rates(c, f); }
fmi3Status fmi3UpdateDiscreteStates(void *c, bool *again, bool *end, bool *a, bool *moved, bool *timed, double *next) {
    handle_events(c);
    return *again = *a = 0, *end = M->ended, *moved = 1, *timed = X[TIME] < 1, *next = 1, OK;
}
fmi3Status fmi3CompletedIntegratorStep(void *c, bool final, bool *event, bool *end) {
    return M->completed = X[TIME], *event = wants_step_event(c), *end = 0, OK;
}
fmi3Status fmi3DoStep(void *c, double t, double size, bool final, bool *event, bool *end, bool *early, double *reached) {
    *early = IS(EARLY_RETURN) && size > 0.06;
    step(c, t, *early ? size / 2 : size);
    return *event = 0, *end = M->ended, *reached = X[TIME], OK;
}
