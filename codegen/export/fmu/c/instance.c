/* What both versions of the standard ask of an instance. The core gives these:

   start_core(m)           begin at m->value, in place of any earlier beginning
   evaluate_core(m)        work out what is calculated
   advance_core(m, until)  take a step of Co-Simulation
   free_core(m)

   and for Model Exchange: accept_point, handle_events and differentiate. */

/* An importer adds up its steps, so its time may drift from ours by this share of a step. */
static const double DRIFT = 1e-6;
static const double LEAST_TOLERANCE = 1e-13, MOST_TOLERANCE = 1e-3;

static void clear_instance(Instance *m)
{
    free_core(m);
    for (size_t i = 0; i < VARIABLES; i++) {
        m->value[i] = m->start[i] = m->past[i] = variable_start[i];
    }
    m->tolerance = USUAL_TOLERANCE;
    m->is_initialising = m->is_running = false;
    m->is_stale = m->was_set = true;
}

/* Whether an importer asks for this very model, and for an interface that it has. */
static Outcome check_request(Instance *m, const char *token)
{
    size_t same = 0;
    while (token && token[same] && token[same] == TOKEN[same]) {
        same++;
    }
    if (same + 1 != sizeof TOKEN || token[same]) {
        return refuse(m, "The binary does not belong to this modelDescription.xml.");
    }
    if (m->is_model_exchange && !MODEL_EXCHANGE) {
        return refuse(m, "A model with samples or dead time has no Model Exchange.");
    }
    return SUCCEEDED;
}

static void set_experiment(Instance *m, bool has_tolerance, double tolerance, double start)
{
    if (has_tolerance && tolerance > 0) {
        m->tolerance = fmin(fmax(tolerance, LEAST_TOLERANCE), MOST_TOLERANCE);
    }
    m->value[0] = m->start[0] = m->past[0] = start;
    m->is_stale = true;
}

static Outcome bring_up_to_date(Instance *m)
{
    Outcome started = SUCCEEDED;
    if (!m->is_stale) {
        return SUCCEEDED;
    }
    if (!m->is_running) {
        for (size_t i = 0; i < VARIABLES; i++) {
            m->value[i] = m->start[i];
        }
        started = start_core(m);
        if (started == FAILED) {
            return FAILED;
        }
    }
    const Outcome outcome = evaluate_core(m);
    m->is_stale = outcome > WARNED;
    return outcome == SUCCEEDED ? started : outcome;
}

static Outcome start_running(Instance *m)
{
    const Outcome outcome = bring_up_to_date(m);
    m->is_running = outcome <= WARNED;
    return m->is_running ? outcome : FAILED;
}

static Outcome set_value(Instance *m, uint32_t reference, double value)
{
    if (reference >= VARIABLES) {
        return refuse(m, "There is no variable with this value reference.");
    }
    const char *const name = variable_name[reference];
    const int access = variable_access[reference];
    if (access == NEVER_SET) {
        return say(m, FAILED, "'", name, "' is calculated, and cannot be set.");
    }
    if (m->is_running && access != SET_ALWAYS
        && !(access == SET_AS_STATE && m->is_model_exchange)) {
        return say(m, FAILED, "'", name, "' can be set only before the start.");
    }
    if (isnan(value) && reference > INPUTS && access != SET_AS_STATE) {
        return say(m, FAILED, "The value for '", name, "' is not a number.");
    }
    if (value < variable_lowest[reference] || value > variable_highest[reference]) {
        return say(m, FAILED, "The value for '", name, "' is outside its bounds.");
    }
    m->value[reference] = value;
    if (!m->is_running) {
        m->start[reference] = value;
    }
    if (!m->is_initialising && !m->is_running) {
        m->past[reference] = value;
    }
    m->is_stale = m->was_set = true;
    return SUCCEEDED;
}

static Outcome set_values(Instance *m, const uint32_t *references, size_t count,
                          const double *values)
{
    for (size_t i = 0; i < count; i++) {
        if (set_value(m, references[i], values[i]) == FAILED) {
            return FAILED;
        }
    }
    return SUCCEEDED;
}

/* Give reals or whole numbers, whichever array is not null. */
static Outcome get_values(Instance *m, const uint32_t *references, size_t count, double *reals,
                          int *wholes)
{
    Outcome outcome = SUCCEEDED;
    for (size_t i = 0; i < count; i++) {
        const uint32_t at = references[i];
        if (at >= VARIABLES || (at >= VARIABLES - WHOLE_NUMBERS) != (wholes != NULL)) {
            return refuse(m, "There is no variable of this type with this value reference.");
        }
        const bool is_given =
            variable_access[at] == SET_ALWAYS || !(m->is_initialising || m->is_running);
        if (outcome == SUCCEEDED && !(is_given && variable_access[at] != NEVER_SET)) {
            outcome = bring_up_to_date(m);
        }
        if (wholes) {
            wholes[i] = (int)m->value[at];
        } else {
            reals[i] = m->value[at];
        }
    }
    return outcome;
}

static Outcome do_step(Instance *m, double from, double length)
{
    if (!m->is_running || m->is_model_exchange) {
        return refuse(m, "A step needs an instance for Co-Simulation that is initialised.");
    }
    const double drift = DRIFT * fmax(length, DRIFT * fabs(from));
    if (!(length >= 0 && length < INFINITY && fabs(from - m->value[0]) <= drift)) {
        return refuse(m, "A step must go forwards, from where the last one ended.");
    }
    if (!(from + length > m->value[0])) {
        return SUCCEEDED;
    }
    const Outcome outcome = advance_core(m, from + length);
    m->is_stale = true;
    m->was_set = false;
    return outcome;
}

/* The groups of variables that Model Exchange passes as arrays. */
typedef enum {
    THE_STATES_NOW,
    THE_DERIVATIVES,
    THE_INDICATORS,
    THE_NOMINALS,
} Group;

#if MODEL_EXCHANGE

static Outcome get_group(Instance *m, Group group, double *values, size_t count)
{
    const size_t first[] = {FIRST_STATE, FIRST_DERIVATIVE, FIRST_INDICATOR, FIRST_STATE};
    if (count != (group == THE_INDICATORS ? INDICATORS : CONTINUOUS)) {
        return refuse(m, "The array has the wrong length.");
    }
    const bool is_known = group == THE_NOMINALS || (group == THE_STATES_NOW && m->is_running);
    const Outcome outcome = is_known ? SUCCEEDED : bring_up_to_date(m);
    for (size_t i = 0; i < count; i++) {
        /* Importers take their absolute tolerance from the nominal, and a state may fall far, or
           rise little. */
        const double size = fabs(m->start[FIRST_STATE + i]);
        const double nominal = size > 0 ? fmin(size, 1) : SHARE_OF_RTOL;
        values[i] = group == THE_NOMINALS ? nominal : m->value[first[group] + i];
    }
    return outcome;
}

static Outcome set_states(Instance *m, const double *values, size_t count)
{
    if (count != CONTINUOUS) {
        return refuse(m, "The array has the wrong length.");
    }
    for (size_t i = 0; i < count; i++) {
        if (set_value(m, (uint32_t)(FIRST_STATE + i), values[i]) == FAILED) {
            return FAILED;
        }
    }
    return SUCCEEDED;
}

static Outcome complete_step(Instance *m)
{
    const Outcome outcome = m->is_running ? bring_up_to_date(m) : refuse(m, "It has not started.");
    return outcome > WARNED ? FAILED : accept_point(m);
}

static Outcome update_states(Instance *m, bool *have_changed, double *next_time)
{
    return complete_step(m) == FAILED ? FAILED : handle_events(m, have_changed, next_time);
}

static Outcome get_slopes(Instance *m, const uint32_t *rows, size_t row_count,
                          const uint32_t *columns, size_t column_count, const double *seed,
                          double *slopes)
{
    if (bring_up_to_date(m) > WARNED) {
        return FAILED;
    }
    double *const tangent = m->core->tangent;
    for (size_t i = 0; i < VARIABLES; i++) {
        tangent[i] = 0;
    }
    for (size_t j = 0; j < column_count; j++) {
        if (columns[j] >= FIRST_UNKNOWN) {
            return refuse(m, "A derivative is in the time, inputs, parameters or states.");
        }
        tangent[columns[j]] += seed[j];
    }
    differentiate(m->core);
    for (size_t i = 0; i < row_count; i++) {
        if (rows[i] >= FIRST_INDICATOR) {
            return refuse(m, "A derivative is of the outputs, or of the states' derivatives.");
        }
        slopes[i] = tangent[rows[i]];
    }
    return SUCCEEDED;
}

#else

#define NO_EXCHANGE(m) refuse(m, "A model with samples or dead time has no Model Exchange.")
#define get_group(m, ...) NO_EXCHANGE(m)
#define set_states(m, ...) NO_EXCHANGE(m)
#define complete_step(m) NO_EXCHANGE(m)
#define update_states(m, ...) NO_EXCHANGE(m)
#define get_slopes(m, ...) NO_EXCHANGE(m)

#endif

static Outcome set_clock(Instance *m, double time)
{
    if (!m->is_model_exchange) {
        return refuse(m, "The time can be set only in Model Exchange.");
    }
    m->value[0] = time;
    if (!m->is_running) {
        m->start[0] = time;
    }
    m->is_stale = true;
    return SUCCEEDED;
}

static const char *category_of(Outcome outcome)
{
    return outcome == WARNED      ? "logStatusWarning"
           : outcome == DISCARDED ? "logStatusDiscard"
                                  : "logStatusError";
}
