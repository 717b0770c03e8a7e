/* The functions of FMI 2.0. If the standard's header has been included, its types are used. */

#ifndef fmi2FunctionTypes_h
typedef Outcome fmi2Status;
typedef int fmi2Type, fmi2StatusKind;
typedef void (*fmi2CallbackLogger)(void *, const char *, fmi2Status, const char *, const char *,
                                   ...);
typedef struct {
    fmi2CallbackLogger logger;
    void (*unused[3])(void);
    void *componentEnvironment;
} fmi2CallbackFunctions;
typedef struct {
    int newDiscreteStatesNeeded, terminateSimulation, nominalsOfContinuousStatesChanged;
    int valuesOfContinuousStatesChanged, nextEventTimeDefined;
    double nextEventTime;
} fmi2EventInfo;
enum {
    fmi2ModelExchange = 0,
    fmi2LastSuccessfulTime = 2,
    fmi2Terminated = 3,
};
#endif

/* An importer that links several FMUs together gives each a prefix. */
#ifndef FMI2_FUNCTION_PREFIX
#define FMI2_FUNCTION_PREFIX
#endif
#define JOINED(a, b) a##b
#define PREFIXED(a, b) JOINED(a, b)
#define FMI(name) PREFIXED(FMI2_FUNCTION_PREFIX, fmi2##name)

/* Most functions take an instance, and return the outcome of one expression on it, as `m`. */
#define ANSWER(outcome)                                                                            \
    Instance *const m = instance;                                                                  \
    return (fmi2Status)(m ? reported(m, outcome) : FAILED)
#define COMMAND(name, outcome)                                                                     \
    EXPORT fmi2Status FMI(name)(void *instance)                                                    \
    {                                                                                              \
        ANSWER(outcome);                                                                           \
    }
#define FUNCTION(name, outcome, ...)                                                               \
    EXPORT fmi2Status FMI(name)(void *instance, __VA_ARGS__)                                       \
    {                                                                                              \
        ANSWER(outcome);                                                                           \
    }
#define LACKING(name, ...) FUNCTION(name, refuse(m, "fmi2" #name " is not provided."), __VA_ARGS__)
#define REFERENCES const unsigned references[], size_t count
#define NONE_OF(m)                                                                                 \
    (count ? refuse(m, "There is no variable of this type to get or set.") : SUCCEEDED)
#define NO_STATUS(m) say(m, DISCARDED, "There is no such status.", "", "")

typedef const char *Text;

/* The message is read as a format, in which % and # must be doubled. */
static Outcome reported(Instance *m, Outcome outcome)
{
    const fmi2CallbackLogger logger = (fmi2CallbackLogger)m->logger;
    if (outcome == SUCCEEDED || !logger) {
        return outcome;
    }
    char format[2 * LONGEST_MESSAGE + 1];
    char *end = format;
    for (Text c = m->message; *c; c++) {
        if (*c == '%' || *c == '#') {
            *end++ = *c;
        }
        *end++ = *c;
    }
    *end = 0;
    logger(m->environment, m->name, (fmi2Status)outcome, category_of(outcome), format);
    return outcome;
}

EXPORT Text FMI(GetTypesPlatform)(void)
{
    return "default";
}

EXPORT Text FMI(GetVersion)(void)
{
    return "2.0";
}

EXPORT void *FMI(Instantiate)(Text name, fmi2Type type, Text token, Text resources,
                              const fmi2CallbackFunctions *callbacks, int is_visible,
                              int is_logging)
{
    Instance *const m = calloc(1, sizeof(Instance));
    if (!m) {
        return NULL;
    }
    m->is_model_exchange = type == fmi2ModelExchange;
    add_text(m->name, name);
    if (callbacks) {
        m->environment = callbacks->componentEnvironment;
        m->logger = (void (*)(void))callbacks->logger;
    }
    clear_instance(m);
    if (reported(m, check_request(m, token)) == FAILED) {
        free(m);
        return NULL;
    }
    return m;
}

EXPORT void FMI(FreeInstance)(void *instance)
{
    if (instance) {
        free_core(instance);
    }
    free(instance);
}

static Outcome finish_events(Instance *m, fmi2EventInfo *info)
{
    bool has_new_states = false;
    double next = INFINITY;
    const Outcome outcome = update_states(m, &has_new_states, &next);
    *info = (fmi2EventInfo){
        .valuesOfContinuousStatesChanged = has_new_states,
        .nextEventTimeDefined = next < INFINITY,
        .nextEventTime = next < INFINITY ? next : 0,
    };
    return outcome;
}

/* clang-format off */
FUNCTION(SetDebugLogging, SUCCEEDED, int is_logging, size_t count, const Text categories[])
FUNCTION(SetupExperiment, (set_experiment(m, has_tolerance, tolerance, start), SUCCEEDED),
         int has_tolerance, double tolerance, double start, int has_stop, double stop)
COMMAND(EnterInitializationMode, (m->is_initialising = true, SUCCEEDED))
COMMAND(ExitInitializationMode, start_running(m))
COMMAND(EnterEventMode, SUCCEEDED)
COMMAND(EnterContinuousTimeMode, SUCCEEDED)
COMMAND(Terminate, SUCCEEDED)
COMMAND(Reset, (clear_instance(m), SUCCEEDED))

FUNCTION(GetReal, get_values(m, references, count, values, NULL), REFERENCES, double values[])
FUNCTION(SetReal, set_values(m, references, count, values), REFERENCES, const double values[])
FUNCTION(GetInteger, get_values(m, references, count, NULL, values), REFERENCES, int values[])
FUNCTION(SetInteger, NONE_OF(m), REFERENCES, const int values[])
FUNCTION(GetBoolean, NONE_OF(m), REFERENCES, int values[])
FUNCTION(SetBoolean, NONE_OF(m), REFERENCES, const int values[])
FUNCTION(GetString, NONE_OF(m), REFERENCES, Text values[])
FUNCTION(SetString, NONE_OF(m), REFERENCES, const Text values[])

FUNCTION(DoStep, do_step(m, from, length), double from, double length, int is_final)
FUNCTION(GetRealStatus,
         kind == fmi2LastSuccessfulTime ? (*value = m->value[0], SUCCEEDED) : NO_STATUS(m),
         const fmi2StatusKind kind, double *value)
FUNCTION(GetBooleanStatus, kind == fmi2Terminated ? (*value = 0, SUCCEEDED) : NO_STATUS(m),
         const fmi2StatusKind kind, int *value)
FUNCTION(GetStatus, NO_STATUS(m), const fmi2StatusKind kind, fmi2Status *value)
FUNCTION(GetIntegerStatus, NO_STATUS(m), const fmi2StatusKind kind, int *value)
FUNCTION(GetStringStatus, NO_STATUS(m), const fmi2StatusKind kind, Text *value)

FUNCTION(SetTime, set_clock(m, time), double time)
FUNCTION(SetContinuousStates, set_states(m, values, count), const double values[], size_t count)
FUNCTION(GetContinuousStates, get_group(m, THE_STATES_NOW, x, count), double x[], size_t count)
FUNCTION(GetDerivatives, get_group(m, THE_DERIVATIVES, dx, count), double dx[], size_t count)
FUNCTION(GetEventIndicators, get_group(m, THE_INDICATORS, z, count), double z[], size_t count)
FUNCTION(GetNominalsOfContinuousStates, get_group(m, THE_NOMINALS, x, count),
         double x[], size_t count)
FUNCTION(CompletedIntegratorStep, (*has_event = *must_end = 0, complete_step(m)),
         int is_final, int *has_event, int *must_end)
FUNCTION(NewDiscreteStates, finish_events(m, info), fmi2EventInfo *info)
FUNCTION(GetDirectionalDerivative, get_slopes(m, references, count, knowns, width, seed, slopes),
         REFERENCES, const unsigned knowns[], size_t width, const double seed[], double slopes[])

LACKING(SetRealInputDerivatives, REFERENCES, const int orders[], const double values[])
LACKING(GetRealOutputDerivatives, REFERENCES, const int orders[], double values[])
LACKING(GetFMUstate, void **state)
LACKING(SetFMUstate, void *state)
LACKING(FreeFMUstate, void **state)
LACKING(SerializedFMUstateSize, void *state, size_t *size)
LACKING(SerializeFMUstate, void *state, char bytes[], size_t size)
LACKING(DeSerializeFMUstate, const char bytes[], size_t size, void **state)
COMMAND(CancelStep, refuse(m, "No step is under way."))
/* clang-format on */
