/* n tanks, x' = g - K x, as an FMU of FMI 3 for Model Exchange. n is a structural parameter, of at most 3. */
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { LEVELS = 1, INFLOW = 3, MATRIX = 4, OK = 0, ERROR = 3 };
typedef struct { double x[3], g, k[9]; size_t n; bool configuring; } Model;

static double *values(Model *m, uint32_t r) { return r == LEVELS ? m->x : r == INFLOW ? &m->g : m->k; }
int fmi3Reset(Model *m) { return *m = (Model){.x = {1, 1, 1}, .n = 2}, OK; }
Model *fmi3InstantiateModelExchange() {
    Model *m = malloc(sizeof(Model));
    return fmi3Reset(m), m;
}
void fmi3FreeInstance(Model *m) { free(m); }
int fmi3EnterConfigurationMode(Model *m) { return m->configuring = true, OK; }
int fmi3ExitConfigurationMode(Model *m) { return m->configuring = false, OK; }
int fmi3EnterInitializationMode() { return OK; }
int fmi3ExitInitializationMode() { return OK; }
int fmi3UpdateDiscreteStates() { return OK; }
int fmi3EnterContinuousTimeMode() { return OK; }
int fmi3CompletedIntegratorStep() { return OK; }
int fmi3SetTime() { return OK; }
int fmi3SetUInt64(Model *m, uint32_t *r, size_t n, uint64_t *v) { return m->configuring ? m->n = *v, OK : ERROR; }
int fmi3SetFloat64(Model *m, uint32_t *r, size_t n, double *v, size_t size) {
    return memcpy(values(m, *r), v, size * sizeof *v), OK;
}
int fmi3GetFloat64(Model *m, uint32_t *r, size_t n, double *v, size_t size) {
    return memcpy(v, values(m, *r), size * sizeof *v), OK;
}
int fmi3SetContinuousStates(Model *m, double *x, size_t n) { return memcpy(m->x, x, n * sizeof *x), OK; }
int fmi3GetContinuousStates(Model *m, double *x, size_t n) { return memcpy(x, m->x, n * sizeof *x), OK; }
int fmi3GetContinuousStateDerivatives(Model *m, double *f, size_t n) {
    if (n != m->n) return ERROR;
    for (size_t i = 0; i < n; i++) {
        f[i] = m->g;
        for (size_t j = 0; j < n; j++) f[i] -= m->k[i * n + j] * m->x[j];
    }
    return OK;
}
