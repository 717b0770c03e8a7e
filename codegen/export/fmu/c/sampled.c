/* The core of a controller or a discrete plant: the exported step, on a clock of its own.

   A step of Co-Simulation takes the samples from its start up to, but not at, its end. The outputs
   are then those of the last one. Once anything is set at the time of a sample, they are what that
   sample will give, so it does not matter whether an importer reads before its step or after. A
   plant always shows the sample that is due, as its outputs would otherwise be late. */

enum {
    FIRST_INPUT = 1,
    FIRST_PARAMETER = FIRST_INPUT + INPUTS,
    FIRST_OUTPUT = FIRST_PARAMETER + PARAMETERS,
    FIRST_DISCRETE = FIRST_OUTPUT + OUTPUTS,
    STATUS_AT = FIRST_DISCRETE + DISCRETE,
};

/* How far an importer's time may be from a sample's: it adds up its steps, and may start late. */
static double slack(double time)
{
    return 1e-6 * PERIOD + 4 * DBL_EPSILON * fabs(time);
}

/* Each exported struct holds only numbers, so it is filled as an array. */
struct Core {
    Parameters parameters;
    Memory memory;
    Memory trial;
    int64_t samples; /* so far */
    int status;      /* of the last */
    bool is_too_fast;
};

static void free_core(Instance *m)
{
    free(m->core);
    m->core = NULL;
}

static void copy_in(const double *values, size_t count, void *to)
{
    for (size_t i = 0; i < count; i++) {
        ((Number *)to)[i] = (Number)values[i];
    }
}

static void copy_out(const void *from, size_t count, double *values)
{
    for (size_t i = 0; i < count; i++) {
        values[i] = (double)((const Number *)from)[i];
    }
}

static double next_sample(const Instance *m)
{
    return PERIOD > 0 ? m->start[0] + (double)m->core->samples * PERIOD : m->value[0];
}

static Inputs inputs_from(const double *values, double time)
{
    Inputs inputs = EXPORTED(nominal_inputs);
    copy_in(values + FIRST_INPUT, INPUTS, &inputs);
    copy_in(&time, HAS_CLOCK, (Number *)&inputs + INPUTS);
    return inputs;
}

static Outcome take_parameters(Instance *m)
{
    Core *const core = m->core;
    bool have_changed = false;
    for (size_t i = 0; i < PARAMETERS; i++) {
        have_changed |= ((Number *)&core->parameters)[i] != (Number)m->value[FIRST_PARAMETER + i];
    }
    if (have_changed) {
        copy_in(m->value + FIRST_PARAMETER, PARAMETERS, &core->parameters);
#if HAS_HOLD
        core->is_too_fast = EXPORTED(update_hold)(&core->parameters) != 0;
#endif
    }
    if (core->is_too_fast) {
        return refuse(m, "These parameters make the dynamics too fast. Export again with them.");
    }
    return SUCCEEDED;
}

static Outcome start_core(Instance *m)
{
    free_core(m);
    Core *const core = m->core = calloc(1, sizeof(Core));
    if (!core) {
        return refuse(m, "The memory has run out.");
    }
    core->parameters = EXPORTED(default_parameters);
    if (take_parameters(m) == FAILED) {
        return FAILED;
    }
    EXPORTED(init)(&core->memory, &core->parameters);
    States states = core->memory.x;
    copy_in(m->value + FIRST_DISCRETE, DISCRETE, &states);
    EXPORTED(set_state)(&core->memory, &states);
    const Inputs past = inputs_from(m->past, m->past[0]);
#if HAS_PAST
    EXPORTED(set_past)(&core->memory, &core->parameters, &past);
#endif
    EXPORTED(output)(&core->parameters, &core->memory.x, &past, &core->memory.last);
    return SUCCEEDED;
}

static int take_sample(Instance *m, Memory *memory)
{
    const Inputs inputs = inputs_from(m->value, next_sample(m));
    Outputs outputs;
    return (int)EXPORTED(step)(memory, &m->core->parameters, &inputs, &outputs);
}

static Outcome evaluate_core(Instance *m)
{
    Core *const core = m->core;
    const Memory *shown = &core->memory;
    m->value[STATUS_AT] = core->status;
    if ((m->was_set || LOOKS_AHEAD) && next_sample(m) <= m->value[0] + slack(m->value[0])) {
        if (take_parameters(m) == FAILED) {
            return FAILED;
        }
        core->trial = core->memory;
        m->value[STATUS_AT] = take_sample(m, &core->trial);
        shown = &core->trial;
    }
    copy_out(&shown->last, OUTPUTS, m->value + FIRST_OUTPUT);
    copy_out(&core->memory.x, DISCRETE, m->value + FIRST_DISCRETE);
    return SUCCEEDED;
}

static Outcome advance_core(Instance *m, double until)
{
    Core *const core = m->core;
    Outcome outcome = take_parameters(m);
    while (outcome != FAILED && next_sample(m) < until - slack(until)) {
        const int before = core->status;
        core->status = take_sample(m, &core->memory);
        core->samples++;
        if (core->status && !before) {
            const char *const what = core->status == 1 ? "An input" : "A result";
            outcome = say(m, WARNED, what, "", " is not finite, so the outputs hold.");
            if (HAS_PAST && core->status != 1) {
                add_text(m->message, " A dead time may be negative, or longer than was exported.");
            }
        }
        if (PERIOD == 0) { /* a law without memory takes one sample in each step */
            break;
        }
    }
    if (outcome != FAILED) {
        m->value[0] = until;
    }
    return outcome;
}
