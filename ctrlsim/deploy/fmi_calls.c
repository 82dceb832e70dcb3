/* The calls of FMI 2 or FMI 3, on the `model` that stands before this text.
 *
 * The instant at a communication point is worked out only when the next step begins, so that it
 * sees the inputs set there. Outputs that are read before then come from a copy.
 */

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT
#endif

enum { OK = 0, FAILED = 3 };

typedef struct {
    model now, shown;
    double origin;
    int is_shown;
} instance;

static double *port(model *s, unsigned reference)
{
    return (double *)((char *)s + ports[reference - 1]);
}

static int restart(instance *self)
{
    begin(&self->now);
    self->is_shown = 0;
    return OK;
}

static void *create(void)
{
    instance *self = calloc(1, sizeof *self);
    if (self) restart(self);
    return self;
}

static int get(instance *self, const unsigned *references, size_t count, double *values)
{
    if (!self->is_shown) {
        self->shown = self->now;
        arrive(&self->shown);
        self->is_shown = 1;
    }
    for (size_t i = 0; i < count; i++) {
        if (references[i] > PORTS) return FAILED;
        values[i] = references[i] ? *port(&self->shown, references[i]) : self->origin + self->now.t;
    }
    return self->shown.failed != 0 ? FAILED : OK;
}

static int set(instance *self, const unsigned *references, size_t count, const double *values)
{
    for (size_t i = 0; i < count; i++) {
        if (references[i] < 1 || references[i] > INPUTS) return FAILED;
        *port(&self->now, references[i]) = values[i];
        self->is_shown = 0;
    }
    return OK;
}

/* An importer that adds up its steps misses the ticks by rounding. */
static double on_a_tick(double t, double length)
{
    const double tick = rint(t * PER_SECOND) / PER_SECOND;
    return fabs(tick - t) < 1e-7 * length ? tick : t;
}

static int proceed(instance *self, double from, double length)
{
    model *s = &self->now;
    const double end = from + length - self->origin;
    if (!(length > 0) || fabs(from - self->origin - s->t) > 1e-9 * fabs(from) + 1e-6 * length) return FAILED;
    arrive(s);
    s->until = on_a_tick(end, length);
    go(s);
    s->t = s->until;
    self->is_shown = 0;
    return s->failed != 0 ? FAILED : OK;
}

#if FMI_VERSION == 2
#define CALL(name) EXPORT int fmi2##name

EXPORT const char *fmi2GetVersion(void) { return "2.0"; }
EXPORT const char *fmi2GetTypesPlatform(void) { return "default"; }
EXPORT void fmi2FreeInstance(void *self) { free(self); }

EXPORT void *fmi2Instantiate(const char *name, int type)
{
    (void)name;
    return type == 1 ? create() : NULL;
}

CALL(SetupExperiment)(instance *self, int has_tolerance, double tolerance, double start)
{
    (void)has_tolerance, (void)tolerance;
    return self->origin = start, OK;
}

CALL(EnterInitializationMode)(void) { return OK; }
CALL(GetReal)(void *self, const unsigned *r, size_t n, double *v) { return get(self, r, n, v); }
CALL(SetReal)(void *self, const unsigned *r, size_t n, const double *v) { return set(self, r, n, v); }
CALL(DoStep)(void *self, double from, double length) { return proceed(self, from, length); }

#else
#define CALL(name) EXPORT int fmi3##name

EXPORT const char *fmi3GetVersion(void) { return "3.0"; }
EXPORT void fmi3FreeInstance(void *self) { free(self); }
EXPORT void *fmi3InstantiateCoSimulation(void) { return create(); }
EXPORT void *fmi3InstantiateModelExchange(void) { return NULL; }
EXPORT void *fmi3InstantiateScheduledExecution(void) { return NULL; }

CALL(EnterInitializationMode)(instance *self, _Bool has_tolerance, double tolerance, double start)
{
    (void)has_tolerance, (void)tolerance;
    return self->origin = start, OK;
}

CALL(GetFloat64)(void *self, const unsigned *r, size_t n, double *v) { return get(self, r, n, v); }
CALL(SetFloat64)(void *self, const unsigned *r, size_t n, const double *v) { return set(self, r, n, v); }

CALL(DoStep)(void *self, double from, double length, _Bool final, _Bool *event, _Bool *ended,
             _Bool *early, double *reached)
{
    (void)final;
    *event = *ended = *early = 0;
    *reached = from + length;
    return proceed(self, from, length);
}
#endif

CALL(SetDebugLogging)(void) { return OK; }
CALL(ExitInitializationMode)(void) { return OK; }
CALL(Terminate)(void) { return OK; }
CALL(Reset)(void *self) { return restart(self); }

/* An FMU exports every function of the standard. It has no variables of other types. */
#define NONE(name) CALL(name)(void *s, const unsigned *r, size_t n) { return (void)s, (void)r, n ? FAILED : OK; }
#define LACKS(name) CALL(name)(void) { return FAILED; }

#if FMI_VERSION == 2
NONE(GetInteger) NONE(GetBoolean) NONE(GetString) NONE(SetInteger) NONE(SetBoolean) NONE(SetString)
LACKS(GetFMUstate) LACKS(SetFMUstate) LACKS(FreeFMUstate) LACKS(SerializedFMUstateSize)
LACKS(SerializeFMUstate) LACKS(DeSerializeFMUstate) LACKS(GetDirectionalDerivative)
LACKS(EnterEventMode) LACKS(NewDiscreteStates) LACKS(EnterContinuousTimeMode)
LACKS(CompletedIntegratorStep) LACKS(SetTime) LACKS(SetContinuousStates) LACKS(GetDerivatives)
LACKS(GetEventIndicators) LACKS(GetContinuousStates) LACKS(GetNominalsOfContinuousStates)
LACKS(SetRealInputDerivatives) LACKS(GetRealOutputDerivatives) LACKS(CancelStep) LACKS(GetStatus)
LACKS(GetRealStatus) LACKS(GetIntegerStatus) LACKS(GetBooleanStatus) LACKS(GetStringStatus)
#else
NONE(GetFloat32) NONE(GetInt8) NONE(GetUInt8) NONE(GetInt16) NONE(GetUInt16) NONE(GetInt32)
NONE(GetUInt32) NONE(GetInt64) NONE(GetUInt64) NONE(GetBoolean) NONE(GetString) NONE(GetBinary)
NONE(GetClock) NONE(SetFloat32) NONE(SetInt8) NONE(SetUInt8) NONE(SetInt16) NONE(SetUInt16)
NONE(SetInt32) NONE(SetUInt32) NONE(SetInt64) NONE(SetUInt64) NONE(SetBoolean) NONE(SetString)
NONE(SetBinary) NONE(SetClock)
LACKS(EnterEventMode) LACKS(GetNumberOfVariableDependencies) LACKS(GetVariableDependencies)
LACKS(GetFMUState) LACKS(SetFMUState) LACKS(FreeFMUState) LACKS(SerializedFMUStateSize)
LACKS(SerializeFMUState) LACKS(DeserializeFMUState) LACKS(GetDirectionalDerivative)
LACKS(GetAdjointDerivative) LACKS(EnterConfigurationMode) LACKS(ExitConfigurationMode)
LACKS(GetIntervalDecimal) LACKS(GetIntervalFraction) LACKS(GetShiftDecimal) LACKS(GetShiftFraction)
LACKS(SetIntervalDecimal) LACKS(SetIntervalFraction) LACKS(SetShiftDecimal) LACKS(SetShiftFraction)
LACKS(EvaluateDiscreteStates) LACKS(UpdateDiscreteStates) LACKS(EnterContinuousTimeMode)
LACKS(CompletedIntegratorStep) LACKS(SetTime) LACKS(SetContinuousStates)
LACKS(GetContinuousStateDerivatives) LACKS(GetEventIndicators) LACKS(GetContinuousStates)
LACKS(GetNominalsOfContinuousStates) LACKS(GetNumberOfEventIndicators)
LACKS(GetNumberOfContinuousStates) LACKS(EnterStepMode) LACKS(GetOutputDerivatives)
LACKS(ActivateModelPartition)
#endif
