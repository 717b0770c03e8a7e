/* The functions of FMI 3.0. If the standard's header has been included, its types are used. */

#ifndef fmi3FunctionTypes_h
typedef Outcome fmi3Status;
typedef int fmi3DependencyKind, fmi3IntervalQualifier;
typedef void (*fmi3LogMessageCallback)(void *, fmi3Status, const char *, const char *);
typedef void (*fmi3IntermediateUpdateCallback)(void), (*fmi3ClockUpdateCallback)(void);
typedef void (*fmi3LockPreemptionCallback)(void), (*fmi3UnlockPreemptionCallback)(void);
#endif

/* An importer that links several FMUs together gives each a prefix. */
#ifndef FMI3_FUNCTION_PREFIX
#define FMI3_FUNCTION_PREFIX
#endif
#define JOINED(a, b) a##b
#define PREFIXED(a, b) JOINED(a, b)
#define FMI(name) PREFIXED(FMI3_FUNCTION_PREFIX, fmi3##name)

/* Most functions take an instance, and return the outcome of one expression on it, as `m`. */
#define ANSWER(outcome)                                                                            \
    Instance *const m = instance;                                                                  \
    return (fmi3Status)(m ? reported(m, outcome) : FAILED)
#define COMMAND(name, outcome)                                                                     \
    EXPORT fmi3Status FMI(name)(void *instance)                                                    \
    {                                                                                              \
        ANSWER(outcome);                                                                           \
    }
#define FUNCTION(name, outcome, ...)                                                               \
    EXPORT fmi3Status FMI(name)(void *instance, __VA_ARGS__)                                       \
    {                                                                                              \
        ANSWER(outcome);                                                                           \
    }
#define LACKING(name, ...) FUNCTION(name, refuse(m, "fmi3" #name " is not provided."), __VA_ARGS__)
#define REFERENCES const uint32_t references[], size_t count
#define NONE_OF(m)                                                                                 \
    (count ? refuse(m, "There is no variable of this type to get or set.") : SUCCEEDED)
#define NO_VARIABLES(name, type)                                                                   \
    FUNCTION(Get##name, NONE_OF(m), REFERENCES, type values[], size_t length)                      \
    FUNCTION(Set##name, NONE_OF(m), REFERENCES, const type values[], size_t length)
#define SCALARS(outcome) (count == length ? outcome : refuse(m, "Each variable has one value."))

typedef const char *Text;

static Outcome reported(Instance *m, Outcome outcome)
{
    const fmi3LogMessageCallback logger = (fmi3LogMessageCallback)m->logger;
    if (outcome != SUCCEEDED && logger) {
        logger(m->environment, (fmi3Status)outcome, category_of(outcome), m->message);
    }
    return outcome;
}

static void *instantiate(Text token, bool is_model_exchange, void *environment,
                         fmi3LogMessageCallback logger)
{
    Instance *const m = calloc(1, sizeof(Instance));
    if (!m) {
        return NULL;
    }
    m->is_model_exchange = is_model_exchange;
    m->environment = environment;
    m->logger = (void (*)(void))logger;
    clear_instance(m);
    if (reported(m, check_request(m, token)) == FAILED) {
        free(m);
        return NULL;
    }
    return m;
}

EXPORT Text FMI(GetVersion)(void)
{
    return "3.0";
}

EXPORT void *FMI(InstantiateModelExchange)(Text name, Text token, Text resources, bool is_visible,
                                           bool is_logging, void *environment,
                                           fmi3LogMessageCallback logger)
{
    return instantiate(token, true, environment, logger);
}

EXPORT void *FMI(InstantiateCoSimulation)(Text name, Text token, Text resources, bool is_visible,
                                          bool is_logging, bool uses_event_mode,
                                          bool may_return_early, REFERENCES, void *environment,
                                          fmi3LogMessageCallback logger,
                                          fmi3IntermediateUpdateCallback update)
{
    return instantiate(token, false, environment, logger);
}

EXPORT void *FMI(InstantiateScheduledExecution)(Text name, Text token, Text resources,
                                                bool is_visible, bool is_logging, void *environment,
                                                fmi3LogMessageCallback logger,
                                                fmi3ClockUpdateCallback update,
                                                fmi3LockPreemptionCallback lock,
                                                fmi3UnlockPreemptionCallback unlock)
{
    return NULL;
}

EXPORT void FMI(FreeInstance)(void *instance)
{
    if (instance) {
        free_core(instance);
    }
    free(instance);
}

static Outcome initialise(Instance *m, bool has_tolerance, double tolerance, double start)
{
    set_experiment(m, has_tolerance, tolerance, start);
    m->is_initialising = true;
    return SUCCEEDED;
}

static Outcome finish_events(Instance *m, bool *is_unfinished, bool *must_end,
                             bool *has_new_nominals, bool *has_new_states, bool *has_next_time,
                             double *next_time)
{
    double next = INFINITY;
    *is_unfinished = *must_end = *has_new_nominals = *has_new_states = false;
    const Outcome outcome =
        m->is_model_exchange ? update_states(m, has_new_states, &next) : SUCCEEDED;
    *has_next_time = next < INFINITY;
    *next_time = *has_next_time ? next : 0;
    return outcome;
}

static Outcome finish_step(Instance *m, Outcome outcome, double *reached)
{
    *reached = m->value[0];
    return outcome;
}

/* clang-format off */
FUNCTION(SetDebugLogging, SUCCEEDED, bool is_logging, size_t count, const Text categories[])
FUNCTION(EnterInitializationMode, initialise(m, has_tolerance, tolerance, start),
         bool has_tolerance, double tolerance, double start, bool has_stop, double stop)
COMMAND(ExitInitializationMode, start_running(m))
COMMAND(EnterEventMode, SUCCEEDED)
COMMAND(EnterContinuousTimeMode, SUCCEEDED)
COMMAND(EnterStepMode, SUCCEEDED)
COMMAND(Terminate, SUCCEEDED)
COMMAND(Reset, (clear_instance(m), SUCCEEDED))

FUNCTION(GetFloat64, SCALARS(get_values(m, references, count, values, NULL)),
         REFERENCES, double values[], size_t length)
FUNCTION(SetFloat64, SCALARS(set_values(m, references, count, values)),
         REFERENCES, const double values[], size_t length)
FUNCTION(GetInt32, SCALARS(get_values(m, references, count, NULL, values)),
         REFERENCES, int32_t values[], size_t length)
FUNCTION(SetInt32, NONE_OF(m), REFERENCES, const int32_t values[], size_t length)
NO_VARIABLES(Float32, float) NO_VARIABLES(Boolean, bool) NO_VARIABLES(String, Text)
NO_VARIABLES(Int8, int8_t) NO_VARIABLES(Int16, int16_t) NO_VARIABLES(Int64, int64_t)
NO_VARIABLES(UInt8, uint8_t) NO_VARIABLES(UInt16, uint16_t) NO_VARIABLES(UInt32, uint32_t)
NO_VARIABLES(UInt64, uint64_t)
FUNCTION(GetBinary, NONE_OF(m), REFERENCES, size_t sizes[], const uint8_t *values[], size_t length)
FUNCTION(SetBinary, NONE_OF(m),
         REFERENCES, const size_t sizes[], const uint8_t *const values[], size_t length)
FUNCTION(GetClock, NONE_OF(m), REFERENCES, bool values[])
FUNCTION(SetClock, NONE_OF(m), REFERENCES, const bool values[])

FUNCTION(DoStep,
         (*has_event = *must_end = *is_early = false, finish_step(m, do_step(m, from, length), end)),
         double from, double length, bool is_final, bool *has_event, bool *must_end, bool *is_early,
         double *end)

FUNCTION(SetTime, set_clock(m, time), double time)
FUNCTION(SetContinuousStates, set_states(m, values, count), const double values[], size_t count)
FUNCTION(GetContinuousStates, get_group(m, THE_STATES_NOW, x, count), double x[], size_t count)
FUNCTION(GetContinuousStateDerivatives, get_group(m, THE_DERIVATIVES, dx, count),
         double dx[], size_t count)
FUNCTION(GetEventIndicators, get_group(m, THE_INDICATORS, z, count), double z[], size_t count)
FUNCTION(GetNominalsOfContinuousStates, get_group(m, THE_NOMINALS, x, count),
         double x[], size_t count)
FUNCTION(GetNumberOfContinuousStates, (*count = CONTINUOUS, SUCCEEDED), size_t *count)
FUNCTION(GetNumberOfEventIndicators, (*count = INDICATORS, SUCCEEDED), size_t *count)
FUNCTION(CompletedIntegratorStep, (*has_event = *must_end = false, complete_step(m)),
         bool is_final, bool *has_event, bool *must_end)
FUNCTION(UpdateDiscreteStates, finish_events(m, again, must_end, nominals, states, has_time, time),
         bool *again, bool *must_end, bool *nominals, bool *states, bool *has_time, double *time)
FUNCTION(GetDirectionalDerivative,
         seeds == width && length == count
             ? get_slopes(m, references, count, knowns, width, seed, slopes)
             : refuse(m, "Each variable has one value."),
         REFERENCES, const uint32_t knowns[], size_t width, const double seed[], size_t seeds,
         double slopes[], size_t length)

LACKING(GetAdjointDerivative, REFERENCES, const uint32_t knowns[], size_t width,
        const double seed[], size_t seeds, double slopes[], size_t length)
LACKING(GetOutputDerivatives, REFERENCES, const int32_t orders[], double values[], size_t length)
LACKING(GetNumberOfVariableDependencies, uint32_t reference, size_t *count)
LACKING(GetVariableDependencies, uint32_t reference, size_t elements[], uint32_t knowns[],
        size_t known_elements[], fmi3DependencyKind kinds[], size_t count)
LACKING(GetFMUState, void **state)
LACKING(SetFMUState, void *state)
LACKING(FreeFMUState, void **state)
LACKING(SerializedFMUStateSize, void *state, size_t *size)
LACKING(SerializeFMUState, void *state, uint8_t bytes[], size_t size)
LACKING(DeserializeFMUState, const uint8_t bytes[], size_t size, void **state)
LACKING(GetIntervalDecimal, REFERENCES, double values[], fmi3IntervalQualifier kinds[])
LACKING(GetIntervalFraction, REFERENCES, uint64_t a[], uint64_t b[], fmi3IntervalQualifier kinds[])
LACKING(GetShiftDecimal, REFERENCES, double values[])
LACKING(GetShiftFraction, REFERENCES, uint64_t a[], uint64_t b[])
LACKING(SetIntervalDecimal, REFERENCES, const double values[])
LACKING(SetIntervalFraction, REFERENCES, const uint64_t a[], const uint64_t b[])
LACKING(SetShiftDecimal, REFERENCES, const double values[])
LACKING(SetShiftFraction, REFERENCES, const uint64_t a[], const uint64_t b[])
LACKING(ActivateModelPartition, uint32_t clock, double time)
COMMAND(EvaluateDiscreteStates, SUCCEEDED)
COMMAND(EnterConfigurationMode, refuse(m, "There is no structural parameter."))
COMMAND(ExitConfigurationMode, refuse(m, "There is no structural parameter."))
    /* clang-format on */
