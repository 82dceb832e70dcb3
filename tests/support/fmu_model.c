/* A test FMU for FMI 2 and 3 (-DFMI=), with model exchange and co-simulation.
 *
 * By default a pendulum:  x0' = x1,  x1' = k sin(x0) + sign * u,  y = x0 + 2 u,  angle = x0.
 * -DBALL      x1' = -k + u; when x0 falls through 0, x1 becomes -0.8 x1 and `count` goes up.
 * -DTIMER     a time event every 0.25 adds 1 to x0 and to `count`; x' = 0 otherwise.
 * -DOWN_START initialisation overwrites the state with the parameters start0 and start1.
 * -DNO_RESET  reset is refused.
 * -DONCE      the model is a global: a second instance in one library is the first one.
 * -DENDS      co-simulation ends itself at t = 0.3.
 * -DFATAL     an input above 1000 is fatal, and any later call aborts the process.
 * -DSTEPPED   once a completed step finds x0 above 0.5, it asks for an event, which counts.
 * With FMU_TRACE set, it appends to that file: i, t and f as it is made, terminated and freed.
 * An input above 1000 is an error. Co-simulation takes 200 Runge-Kutta steps a call.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { TIME, X0, X1, DX0, DX1, U, Y, ANGLE, K, START0, START1, Z, N_REALS };
enum { COUNT = 20, REVERSED, X_ARRAY, DX_ARRAY };
enum { OK = 0, DISCARD = 2, FAILED = 3, FATAL_STATUS = 4 };

static int dead;

static void trace(char letter) {
    FILE *file = getenv("FMU_TRACE") ? fopen(getenv("FMU_TRACE"), "a") : NULL;
    if (dead) abort();
    if (file) fputc(letter, file), fclose(file);
}

typedef struct { double v[N_REALS], next; int count, reversed; } State;
typedef struct { State s; void *environment; void (*log)(void); } Model;

static int complain(Model *m, const char *text);

static void defaults(State *s) {
    memset(s, 0, sizeof *s);
    s->v[K] = 9.81;
    s->next = 0.25;
}

static void slope(const State *s, const double *x, double *dx) {
    dx[0] = x[1];
#if defined BALL
    dx[1] = -s->v[K] + s->v[U];
#elif defined TIMER
    dx[1] = 0;
#else
    dx[1] = s->v[K] * sin(x[0]) + (s->reversed ? -1 : 1) * s->v[U];
#endif
}

static int refresh(Model *m) {
    double *v = m->s.v;
#ifdef FATAL
    if (dead) abort();
    if (v[U] > 1000) return dead = 1, FATAL_STATUS;
#endif
    if (v[U] > 1000) return complain(m, "the motor has burnt out");
    slope(&m->s, v + X0, v + DX0);
    v[Y] = v[X0] + 2 * v[U];
    v[ANGLE] = v[Z] = v[X0];
    return OK;
}

static int initialise(State *s) {
#ifdef OWN_START
    s->v[X0] = s->v[START0];
    s->v[X1] = s->v[START1];
#endif
    return OK;
}

static int wants_event(const State *s) {
#ifdef STEPPED
    return !s->count && s->v[X0] > 0.5;
#else
    return 0;
#endif
}

static int has_ended(const State *s) {
#ifdef ENDS
    return s->v[TIME] > 0.3 - 1e-9;
#else
    return 0;
#endif
}

static int event(State *s) {
    if (wants_event(s)) return ++s->count, 0;
#ifdef BALL
    if (s->v[X0] <= 0 && s->v[X1] < 0) {
        s->v[X0] = 1e-300;
        s->v[X1] *= -0.8;
        return ++s->count, 1;
    }
#endif
#ifdef TIMER
    if (s->v[TIME] >= s->next - 1e-12) {
        s->v[X0] += 1;
        s->next += 0.25;
        return ++s->count, 1;
    }
#endif
    return 0;
}

static int timed(void) {
#ifdef TIMER
    return 1;
#else
    return 0;
#endif
}

static int advance(Model *m, double t, double span) {
    double *x = m->s.v + X0, h = span / 200, k[4][2], at[2];
    if (fabs(t - m->s.v[TIME]) > 1e-9) return complain(m, "the step does not start at my time");
    if (refresh(m)) return dead ? FATAL_STATUS : FAILED;
    for (int n = 1; n <= 200; n++) {
        slope(&m->s, x, k[0]);
        for (int stage = 1; stage < 4; stage++) {
            for (int i = 0; i < 2; i++) at[i] = x[i] + (stage == 3 ? h : h / 2) * k[stage - 1][i];
            slope(&m->s, at, k[stage]);
        }
        for (int i = 0; i < 2; i++) x[i] += h / 6 * (k[0][i] + 2 * k[1][i] + 2 * k[2][i] + k[3][i]);
        m->s.v[TIME] = t + n * h;
        event(&m->s);
    }
    return OK;
}

static int reset(Model *m) {
#ifdef NO_RESET
    return complain(m, "reset is not supported");
#else
    return defaults(&m->s), OK;
#endif
}

static int reals(Model *m, const unsigned *refs, size_t n, const double *in, double *out) {
    if (dead) abort();
    if (out && refresh(m)) return dead ? FATAL_STATUS : FAILED;
    for (size_t i = 0; i < n; i++) {
        double *v = m->s.v + (refs[i] == X_ARRAY ? X0 : refs[i] == DX_ARRAY ? DX0 : refs[i]);
        for (int j = 0; j < (refs[i] >= X_ARRAY ? 2 : 1); j++) {
            if (out) *out++ = v[j]; else v[j] = *in++;
        }
    }
    return OK;
}

static int read_reals(Model *m, unsigned ref, double *out) { return reals(m, &ref, 1, NULL, out); }

static Model *create(void *environment, void (*log)(void)) {
#ifdef ONCE
    static Model only, *m = &only;
#else
    Model *m = malloc(sizeof *m);
#endif
    trace('i');
    defaults(&m->s);
    m->environment = environment;
    m->log = log;
    return m;
}

static void destroy(void *m) {
    trace('f');
#ifndef ONCE
    free(m);
#endif
}

#define M ((Model *)c)
#define S (M->s)

#if FMI == 2
#include "fmi2Functions.h"
#define F(name) fmi2Status fmi2##name
typedef fmi2Boolean Flag;

static int complain(Model *m, const char *text) {
    ((fmi2CallbackLogger)m->log)(m->environment, "model", fmi2Error, "error", "%s", text);
    return FAILED;
}
fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String where,
                              const fmi2CallbackFunctions *f, Flag visible, Flag logging) {
    return create(f->componentEnvironment, (void (*)(void))f->logger);
}
void fmi2FreeInstance(void *c) { destroy(c); }
F(SetupExperiment)(void *c, Flag a, double b, double t, Flag d, double e) { return S.v[TIME] = t, OK; }
F(EnterInitializationMode)(void *c) { return OK; }
F(GetReal)(void *c, const unsigned r[], size_t n, double v[]) { return reals(M, r, n, NULL, v); }
F(SetReal)(void *c, const unsigned r[], size_t n, const double v[]) { return reals(M, r, n, v, NULL); }
F(GetInteger)(void *c, const unsigned r[], size_t n, int v[]) { return *v = S.count, OK; }
F(GetBoolean)(void *c, const unsigned r[], size_t n, Flag v[]) { return *v = S.reversed, OK; }
F(SetBoolean)(void *c, const unsigned r[], size_t n, const Flag v[]) { return S.reversed = *v, OK; }
F(GetDerivatives)(void *c, double v[], size_t n) { return read_reals(M, DX_ARRAY, v); }
F(DoStep)(void *c, double t, double span, Flag keep) {
    int status = advance(M, t, span);
    return status ? status : has_ended(&S) ? DISCARD : OK;
}
F(GetRealStatus)(void *c, const fmi2StatusKind kind, double *v) { return *v = S.v[TIME], OK; }
F(GetBooleanStatus)(void *c, const fmi2StatusKind kind, Flag *v) { return *v = has_ended(&S), OK; }
F(NewDiscreteStates)(void *c, fmi2EventInfo *info) {
    memset(info, 0, sizeof *info);
    info->valuesOfContinuousStatesChanged = event(&S);
    info->nextEventTimeDefined = timed();
    info->nextEventTime = S.next;
    return OK;
}

#else
#include "fmi3Functions.h"
#define F(name) fmi3Status fmi3##name
typedef fmi3Boolean Flag;

static int complain(Model *m, const char *text) {
    ((fmi3LogMessageCallback)m->log)(m->environment, fmi3Error, "error", text);
    return FAILED;
}
void *fmi3InstantiateModelExchange(fmi3String name, fmi3String token, fmi3String where, Flag a,
                                   Flag b, void *environment, fmi3LogMessageCallback log) {
    return create(environment, (void (*)(void))log);
}
void *fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String where, Flag a,
                                  Flag b, Flag d, Flag e, const unsigned r[], size_t n,
                                  void *environment, fmi3LogMessageCallback log,
                                  fmi3IntermediateUpdateCallback update) {
    return create(environment, (void (*)(void))log);
}
void fmi3FreeInstance(void *c) { destroy(c); }
F(EnterInitializationMode)(void *c, Flag a, double b, double t, Flag d, double e) { return S.v[TIME] = t, OK; }
F(GetFloat64)(void *c, const unsigned r[], size_t n, double v[], size_t k) { return reals(M, r, n, NULL, v); }
F(SetFloat64)(void *c, const unsigned r[], size_t n, const double v[], size_t k) { return reals(M, r, n, v, NULL); }
F(GetInt32)(void *c, const unsigned r[], size_t n, int v[], size_t k) { return *v = S.count, OK; }
F(GetBoolean)(void *c, const unsigned r[], size_t n, Flag v[], size_t k) { return *v = S.reversed, OK; }
F(SetBoolean)(void *c, const unsigned r[], size_t n, const Flag v[], size_t k) { return S.reversed = *v, OK; }
F(GetContinuousStateDerivatives)(void *c, double v[], size_t n) { return read_reals(M, DX_ARRAY, v); }
F(DoStep)(void *c, double t, double span, Flag keep, Flag *needs_event, Flag *terminate,
          Flag *early, double *reached) {
    int status = advance(M, t, span);
    *needs_event = *early = 0;
    *terminate = has_ended(&S);
    *reached = t + span;
    return status;
}
F(UpdateDiscreteStates)(void *c, Flag *again, Flag *terminate, Flag *nominals, Flag *changed,
                        Flag *has_next, double *next) {
    *again = *terminate = *nominals = 0;
    *changed = event(&S);
    *has_next = timed();
    *next = S.next;
    return OK;
}
#endif

F(ExitInitializationMode)(void *c) { return initialise(&S); }
F(Reset)(void *c) { return reset(M); }
F(Terminate)(void *c) { return trace('t'), OK; }
F(EnterEventMode)(void *c) { return OK; }
F(EnterContinuousTimeMode)(void *c) { return OK; }
F(CompletedIntegratorStep)(void *c, Flag keep, Flag *wanted, Flag *stop) { return *wanted = wants_event(&S), *stop = 0, OK; }
F(SetTime)(void *c, double t) { return S.v[TIME] = t, OK; }
F(SetContinuousStates)(void *c, const double x[], size_t n) { return S.v[X0] = x[0], S.v[X1] = x[1], OK; }
F(GetContinuousStates)(void *c, double x[], size_t n) { return x[0] = S.v[X0], x[1] = S.v[X1], OK; }
F(GetEventIndicators)(void *c, double z[], size_t n) { return read_reals(M, Z, z); }
