/* An FMU for the tests: lag * level' = gain * gear * flow - level, solved exactly in co-simulation.
 *
 * It ends the simulation when its clock reaches `stop`. Under model exchange it has three kinds of
 * event: the level drops by `spill` on passing 5, `steps` counts up at every 2.5 of its clock, and
 * `letters` becomes 1 after the solver's first step that ends above a level of 1.
 *
 * Build it with -DFMI=2 or -DFMI=3. The state is global on purpose, as in many exported models.
 */
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { FLOW, LEVEL, GAIN, LAG, RUNNING, FULL, GEAR, STEPS, CLOCK, TROUBLE, OFFSET, LABEL, LETTERS,
       STOP, SPILL, IN_EVENT, TICK, GIVEN = 20, DOUBLED = 23, COUNT = 26 };
enum { OK, WARNING, DISCARD, ERROR, FATAL, ENDS_ITSELF };

static double v[COUNT];

#if FMI == 2
#define NAME(name) fmi2##name
#define STATE(verb, rest) fmi2##verb##FMUstate##rest
#define ARRAY_SIZE
typedef int Boolean;
typedef void (*Logger)(void *, const char *, int, const char *, const char *, ...);
static Logger logger;
static void say(int status) { logger(NULL, "tank", status, "log", "trouble of kind %d", status); }
#else
#define NAME(name) fmi3##name
#define STATE(verb, rest) fmi3##verb##FMUState##rest
#define ARRAY_SIZE , size_t size
typedef bool Boolean;
typedef void (*Logger)(void *, int, const char *, const char *);
static Logger logger;
static void say(int status) {
    char text[40];
    snprintf(text, sizeof text, "trouble of kind %d", status);
    logger(NULL, status, "log", text);
}
#endif

static void *create(const char *token, const char *resources, Logger given) {
    char path[4096];
    logger = given;
    if (strcmp(token, "{tank}")) return NULL;
    v[GAIN] = 2, v[LAG] = 10, v[RUNNING] = 1, v[GEAR] = 1;
    for (int at = 0; at < 3; at++) v[GIVEN + at] = at + 1;
    snprintf(path, sizeof path, "%s/offset.txt", resources);
    FILE *file = fopen(path, "r");
    if (file) {
        if (fscanf(file, "%lf", &v[OFFSET]) != 1) say(WARNING);
        fclose(file);
    }
    return v;
}

static double goal(void) { return v[RUNNING] * v[GAIN] * v[GEAR] * v[FLOW]; }

static int step(double now, double dt) {
    int trouble = (int)v[TROUBLE];
    if (fabs(now - v[CLOCK]) > 1e-9) trouble = ERROR;
    if (trouble && trouble != ENDS_ITSELF) say(trouble);
    if (v[STOP] && now + dt >= v[STOP]) dt = v[STOP] - now, trouble = ENDS_ITSELF;
    v[LEVEL] = goal() + (v[LEVEL] - goal()) * exp(-dt / v[LAG]);
    v[FULL] = v[LEVEL] > 5;
    v[STEPS] += 1;
    v[CLOCK] += dt;
    for (int at = 0; at < 3; at++) v[DOUBLED + at] = 2 * v[GIVEN + at];
    return trouble;
}

#define EACH(statement) \
    for (size_t i = 0; i < count; i++) \
        for (unsigned at = refs[i]; at < refs[i] + (refs[i] >= GIVEN ? 3 : 1); at++) statement; \
    return OK;
#define ACCESS(name, type) \
    int NAME(Get##name)(void *c, const unsigned *refs, size_t count, type *values ARRAY_SIZE) { \
        EACH(*values++ = (type)v[at]) \
    } \
    int NAME(Set##name)(void *c, const unsigned *refs, size_t count, type *values ARRAY_SIZE) { \
        if (v[TICK] && !v[IN_EVENT]) return ERROR; \
        EACH(v[at] = *values++) \
    }

ACCESS(Boolean, Boolean)

int NAME(SetString)(void *c, const unsigned *refs, size_t count, char **values ARRAY_SIZE) {
    v[LETTERS] = strlen(values[0]);
    return OK;
}
int NAME(ExitInitializationMode)(void *c) { return v[LAG] > 1e6 ? (say(ERROR), ERROR) : OK; }
int NAME(Terminate)(void *c) { return OK; }
void NAME(FreeInstance)(void *c) {}

int STATE(Get, )(void *c, void **state) { *state = memcpy(malloc(sizeof v), v, sizeof v); return OK; }
int STATE(Set, )(void *c, void *state) { memcpy(v, state, sizeof v); return OK; }
int STATE(Free, )(void *c, void **state) { free(*state); *state = NULL; return OK; }
int STATE(Serialized, Size)(void *c, void *state, size_t *size) { *size = sizeof v; return OK; }
int STATE(Serialize, )(void *c, void *state, char *bytes, size_t size) {
    memcpy(bytes, state, size);
    return OK;
}

static int take_up(const char *bytes, size_t size, void **state) {
    if (size != sizeof v) return ERROR;
    *state = memcpy(malloc(size), bytes, size);
    return OK;
}

/* Model exchange. */

static bool update(double *next) {
    if (!v[TICK]) v[TICK] = v[CLOCK] + 2.5;
    if (v[CLOCK] >= v[TICK]) v[STEPS] += 1, v[TICK] += 2.5;
    if (v[LEVEL] > 5) v[LEVEL] -= v[SPILL];
    if (v[LEVEL] > 1) v[LETTERS] = 1;
    v[FULL] = v[LEVEL] > 5;
    *next = v[STOP] ? fmin(v[STOP], v[TICK]) : v[TICK];
    return v[STOP] && v[CLOCK] >= v[STOP];
}
static int derivative(double *rate) {
    *rate = v[TROUBLE] == ENDS_ITSELF ? NAN : (goal() - v[LEVEL]) / v[LAG];
    return v[TROUBLE] && v[TROUBLE] < ENDS_ITSELF ? (say(v[TROUBLE]), v[TROUBLE]) : OK;
}
int NAME(EnterEventMode)(void *c) { return v[IN_EVENT]++ ? ERROR : OK; }
int NAME(EnterContinuousTimeMode)(void *c) { v[IN_EVENT] = 0; return OK; }
int NAME(SetTime)(void *c, double time) { v[CLOCK] = time; return OK; }
int NAME(SetContinuousStates)(void *c, double *x, size_t n) { v[LEVEL] = *x; return OK; }
int NAME(GetContinuousStates)(void *c, double *x, size_t n) { *x = v[LEVEL]; return OK; }
int NAME(GetNominalsOfContinuousStates)(void *c, double *x, size_t n) { *x = 1; return OK; }
int NAME(GetEventIndicators)(void *c, double *z, size_t n) { *z = v[LEVEL] - 5; return OK; }
int NAME(CompletedIntegratorStep)(void *c, Boolean no_way_back, Boolean *event, Boolean *ends) {
    *event = v[LEVEL] > 1 && !v[LETTERS], *ends = false;
    return OK;
}

#if FMI == 2
ACCESS(Real, double)
ACCESS(Integer, int)

void *fmi2Instantiate(const char *name, int type, const char *token, const char *resources,
                      const Logger *callbacks, int visible, int logging) {
    return create(token, resources + strlen("file://"), callbacks[0]);
}
int fmi2SetupExperiment(void *c, int has_tolerance, double tolerance, double start, int has_stop,
                        double stop) {
    v[CLOCK] = start;
    return OK;
}
int fmi2EnterInitializationMode(void *c) { return OK; }
int fmi2DoStep(void *c, double now, double dt, int no_way_back) {
    int status = step(now, dt);
    return status == ENDS_ITSELF ? DISCARD : status;
}
int fmi2GetBooleanStatus(void *c, int kind, int *ended) { *ended = v[CLOCK] == v[STOP]; return OK; }
int fmi2GetRealStatus(void *c, int kind, double *reached) { *reached = v[CLOCK]; return OK; }
int fmi2GetDerivatives(void *c, double *rate, size_t n) { return derivative(rate); }
struct Event { int again, ends, nominals, values, is_planned; double planned; };
int fmi2NewDiscreteStates(void *c, struct Event *event) {
    *event = (struct Event){.values = true, .is_planned = true};
    event->ends = update(&event->planned);
    return OK;
}
int fmi2DeSerializeFMUstate(void *c, const char *bytes, size_t size, void **state) {
    return take_up(bytes, size, state);
}
#else
ACCESS(Float64, double)
ACCESS(Int32, int)

void *fmi3InstantiateCoSimulation(const char *name, const char *token, const char *resources,
                                  bool visible, bool logging, bool events, bool early,
                                  const unsigned *refs, size_t count, void *environment,
                                  Logger given, void *update) {
    return create(token, resources, given);
}
void *fmi3InstantiateModelExchange(const char *name, const char *token, const char *resources,
                                   bool visible, bool logging, void *environment, Logger given) {
    return create(token, resources, given);
}
int fmi3GetNumberOfContinuousStates(void *c, size_t *count) { *count = 1; return OK; }
int fmi3GetNumberOfEventIndicators(void *c, size_t *count) { *count = 1; return OK; }
int fmi3GetContinuousStateDerivatives(void *c, double *rate, size_t n) { return derivative(rate); }
int fmi3UpdateDiscreteStates(void *c, bool *again, bool *ends, bool *nominals, bool *values,
                             bool *is_planned, double *planned) {
    *again = *nominals = false, *values = *is_planned = true, *ends = update(planned);
    return OK;
}
int fmi3EnterInitializationMode(void *c, bool has_tolerance, double tolerance, double start,
                                bool has_stop, double stop) {
    v[CLOCK] = start;
    return OK;
}
int fmi3DoStep(void *c, double now, double dt, bool no_way_back, bool *event, bool *ends,
               bool *early, double *reached) {
    int status = step(now, dt);
    *event = *early = false, *ends = status == ENDS_ITSELF, *reached = v[CLOCK];
    return *ends ? OK : status;
}
int fmi3DeserializeFMUState(void *c, const char *bytes, size_t size, void **state) {
    return take_up(bytes, size, state);
}
#endif
