/* A co-simulation FMU for the tests: lag * level' = gain * gear * flow - level, solved exactly.
 *
 * Build it with -DFMI=2 or -DFMI=3. The state is global on purpose, as in many exported models.
 */
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { FLOW, LEVEL, GAIN, LAG, RUNNING, FULL, GEAR, STEPS, CLOCK, TROUBLE, OFFSET, LABEL, LETTERS,
       GIVEN = 20, DOUBLED = 23, COUNT = 26 };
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

static int step(double now, double dt) {
    int trouble = (int)v[TROUBLE];
    if (fabs(now - v[CLOCK]) > 1e-9) trouble = ERROR;
    if (trouble && trouble != ENDS_ITSELF) say(trouble);
    double goal = v[RUNNING] * v[GAIN] * v[GEAR] * v[FLOW];
    v[LEVEL] = goal + (v[LEVEL] - goal) * exp(-dt / v[LAG]);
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
int fmi2DoStep(void *c, double now, double dt, int no_way_back) { return step(now, dt); }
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
