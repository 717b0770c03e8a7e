/* The core of a continuous plant: its start, and its values at a point. Its inputs and parameters
   are the runtime's values. co_simulation.c and model_exchange.c move it on. */

enum {
    FIRST_VALUE = 1,
    FIRST_STATE = FIRST_VALUE + VALUES,
    FIRST_UNKNOWN = FIRST_STATE + CONTINUOUS,
    FIRST_OUTPUT = FIRST_UNKNOWN + UNKNOWNS,
    FIRST_DERIVATIVE = FIRST_OUTPUT + OUTPUTS,
    FIRST_INDICATOR = FIRST_DERIVATIVE + CONTINUOUS,
};

enum {
    MOST_PAST_ROUNDS = 10000, /* enough for a loop through a dead time with a gain of 0.99 */
};

/* A state that starts at zero is taken to be at least this large. If the steps then fail, as they
   do where its rate jumps, that is raised. */
static const double LEAST_SIZE = 1e-15, LARGER_SIZE = 1e3;
static const double NOT_ZERO = 1e-150; /* for an indicator; importers multiply two of them */

struct Core {
    Job job;
    State *s;
    double p0[SLOTS];
    double atol[CONTINUOUS + 1];
    double size[CONTINUOUS + 1]; /* of each state: at the start or, if that is zero, its peak */
    double least_size;
    double last_x[CONTINUOUS + UNKNOWNS + 1];
    double accepted[UNKNOWNS + 1]; /* the unknowns at the importer's last good point */
    double event_time;             /* of the importer's last event */
    int branch;                    /* and their branch */
    double dead_times[DELAYS + 1];
    double piece[PIECE_HEAD + DELAYS * (NODES + 1)]; /* the past */
    const double *pieces;
    int64_t piece_count;
    double slopes[SLOPES + 1];
    bool has_slopes; /* for this point */
    double tangent[VARIABLES];
};

static void free_core(Instance *m)
{
    if (m->core) {
        release(m->core->s);
    }
    free(m->core);
    m->core = NULL;
}

/* Say why the runtime has given up, and let it be asked again. */
static Outcome explain(Instance *m, Outcome outcome)
{
    Job *const job = &m->core->job;
    const int64_t status = job->status[0], culprit = job->culprit[0];
    const char *const state =
        variable_name[culprit >= 0 && culprit < CONTINUOUS + UNKNOWNS ? FIRST_STATE + culprit : 0];
    const char *const event = culprit >= 0 && culprit < job->events ? event_name[culprit] : "";
    job->status[0] = FINE;
    switch (status) {
    case FINE:
        return SUCCEEDED;
    case NO_MEMORY:
        return refuse(m, "The memory has run out.");
    case NOT_FINITE:
        return say(m, outcome, "The rate of '", state, "' is not a finite number.");
    case NO_SOLUTION:
        return say(m, outcome, "The algebraic equation of '", state, "' has no solution here.");
    case BAD_RESET:
        return say(m, outcome, "The event '", event, "' gives a value that is not finite.");
    case PILE_UP:
        return say(m, outcome, "An event or a switch fires ever faster, without end. ", event, "");
    default:
        return say(m, outcome, "The step has stalled on '", state,
                   "'. It may grow without bound, or its rate may jump to and fro.");
    }
}

static Outcome require_finite(Instance *m, Outcome outcome, size_t first, size_t end)
{
    for (size_t i = first; i < end; i++) {
        if (!isfinite(m->value[i])) {
            return say(m, outcome, "'", variable_name[i], "' is not a finite number.");
        }
    }
    return SUCCEEDED;
}

static void take_values(State *s, const double *values)
{
    memcpy(s->p + program.values_at, values + FIRST_VALUE, VALUES * sizeof(double));
    program.prepare(s->x, s->p, s->p);
}

/* Write the history as if the states and the inputs had always stood. Returns whether it changed.
 */
static bool write_past(Core *core)
{
    State *const s = core->s;
    double sources[DELAYS + 1];
    bool has_changed = false;
    kernel_past(s->x, s->p, sources);
    for (int i = 0; i < DELAYS; i++) {
        double *const line = line_in(piece_at(s, 0, 0), i);
        has_changed |= fabs(line[0] - sources[i]) > SOURCE_ROUNDING * fabs(sources[i]);
        line[0] = sources[i];
        line[NODES] = NO_BREAK;
    }
    return has_changed;
}

/* The past may depend on unknowns, and they on it. If that does not settle, their guesses stand. */
static void fill_past(Instance *m)
{
    Core *const core = m->core;
    State *const s = core->s;
    memcpy(core->tangent, m->value, sizeof m->value);
    memcpy(core->tangent + FIRST_VALUE, m->past + FIRST_VALUE, INPUTS * sizeof(double));
    take_values(s, core->tangent);
    s->t = s->until = s->earliest = s->latest = s->p[TIME] = m->value[0];
    write_past(core);
    bool is_settled = UNKNOWNS == 0;
    for (int round = 0; !is_settled && round < MOST_PAST_ROUNDS; round++) {
        set_point(s, s->t, s->x);
        is_settled = !write_past(core);
    }
    if (!is_settled || (UNKNOWNS > 0 && !isfinite(s->p[program.unknowns_at]))) {
        memcpy(s->p + program.unknowns_at, s->solution, UNKNOWNS * sizeof(double));
        write_past(core);
    }
    take_values(s, m->value);
}

/* As solver/tolerances.py, but with each state's size so far, since there is no second run. */
static void set_tolerances(Instance *m)
{
    Core *const core = m->core;
    State *const s = core->s;
    const double usual = SHARE_OF_RTOL * m->tolerance;
    const double span = core->job.finish - core->job.start;
    kernel_sizes(s->x, s->p, core->atol);
    for (int i = 0; i < CONTINUOUS; i++) {
        const bool starts_at_zero = m->start[FIRST_STATE + i] == 0;
        if (starts_at_zero) {
            core->size[i] = fmax(core->size[i], fmax(fabs(s->x[i]), core->least_size));
        }
        const double wanted = fmax(usual * core->size[i], ROUNDING * core->atol[i] * span);
        s->atol[i] = is_population[i] && !starts_at_zero ? SMALLEST : fmin(wanted, usual);
    }
}

static double within_walls(int state, double value)
{
    for (int k = 0; k < WALLS; k++) {
        if (wall_state[k] == state
            && (wall_is_upper[k] ? value > wall_place[k] : value < wall_place[k])) {
            return wall_place[k];
        }
    }
    return value;
}

/* Keep the unknowns as the start of the next search. */
static Outcome accept_point(Instance *m)
{
    State *const s = m->core->s;
    memcpy(m->core->accepted, s->solution, UNKNOWNS * sizeof(double));
    m->core->branch = s->lane[0].branch;
    s->lane[0].logged = 0; /* no one reads the log of events, which would grow without end */
    if (HYBRID) {
        note_returns(s, 0);
    }
    return SUCCEEDED;
}

static void show_states(Instance *m)
{
    for (int i = 0; i < CONTINUOUS; i++) {
        m->value[FIRST_STATE + i] = within_walls(i, m->core->s->x[i]);
    }
}

/* The runtime logs an event that holds from the start as -1 - its index. */
static Outcome warn_of_missed_event(Instance *m)
{
    const Lane *const lane = m->core->s->lane;
    for (int64_t i = 0; i < lane->logged; i++) {
        const int64_t entry = (int64_t)lane->log[2 * i + 1];
        if (entry < 0) {
            return say(m, WARNED, "The event '", event_name[-1 - entry],
                       "' does not fire at the start, since its condition holds already.");
        }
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
    if (require_finite(m, FAILED, FIRST_VALUE, FIRST_VALUE + INPUTS) == FAILED
        || require_finite(m, FAILED, FIRST_STATE, FIRST_OUTPUT) == FAILED) {
        return FAILED;
    }
    memcpy(core->p0 + program.values_at, m->value + FIRST_VALUE, VALUES * sizeof(double));
    memcpy(core->p0 + program.walls_at, wall_place, WALLS * sizeof(double));
    memcpy(core->p0 + program.unknowns_at, m->value + FIRST_UNKNOWN, UNKNOWNS * sizeof(double));
    kernel_lengths(m->value + FIRST_STATE, core->p0, core->dead_times);
    for (int i = 0; i < DELAYS; i++) {
        if (!(core->dead_times[i] >= 0 && core->dead_times[i] < INFINITY)) {
            return refuse(m, "A dead time is negative, or not finite.");
        }
    }
    for (int i = 0; i < CONTINUOUS; i++) {
        core->size[i] = fabs(m->value[FIRST_STATE + i]);
    }
    core->least_size = LEAST_SIZE;
    core->event_time = NAN;
    core->piece[0] = m->value[0] - 1;
    core->piece[1] = 1;
    core->pieces = core->piece;
    core->piece_count = DELAYS > 0;

    Job *const job = &core->job;
    *job = program;
    job->start = job->finish = m->value[0];
    job->time_scale = TIME_GUARDS > 0 ? 1 : 0; /* the length of the run is not known */
    job->rtol = m->tolerance;
    job->x0 = m->value + FIRST_STATE;
    job->p0 = core->p0;
    job->atol = core->atol;
    job->last_x = core->last_x;
    job->dead_times = core->dead_times;
    job->past = &core->pieces;
    job->past_length = &core->piece_count;
    if (!(core->s = begin(job))) {
        return refuse(m, "The memory has run out.");
    }
    set_tolerances(m);
    if (DELAYS > 0) {
        fill_past(m);
    }
    enter_segment(core->s);
    const Outcome of_events = warn_of_missed_event(m);
    show_states(m);
    accept_point(m);
    return job->status[0] == FINE ? of_events : explain(m, FAILED);
}

static double never_zero(double value)
{
    return value > 0 ? fmax(value, NOT_ZERO) : fmin(value, -NOT_ZERO);
}

/* A trigger's indicator is positive until it leaves the sign that the runtime has kept for it. So
   an importer also sees a trigger that arrives at zero, or leaves it. */
static double indicator(const State *s, int guard)
{
    const double value = s->guard[guard].value;
    if (guard >= program.triggers) {
        return value;
    }
    const bool has_left =
        has_crossed(s, 0, guard, s->guard) && !is_on_its_way_back(s, 0, guard, s->guard);
    return (has_left ? -1 : 1) * fmax(fabs(value), NOT_ZERO);
}

static Outcome evaluate_core(Instance *m)
{
    Core *const core = m->core;
    State *const s = core->s;
    /* An importer's solver may try another point. */
    const Outcome if_bad = m->is_model_exchange && m->is_running ? DISCARDED : FAILED;
    if (m->is_model_exchange) {
        memcpy(s->x, m->value + FIRST_STATE, CONTINUOUS * sizeof(double));
        memcpy(s->solution, core->accepted, UNKNOWNS * sizeof(double));
        s->lane[0].branch = core->branch;
        s->t = s->earliest = s->latest = m->value[0];
        if (s->t == core->event_time) { /* a switch in time is then seen from its far side */
            s->earliest = s->latest = s->t + instant(s->job, s->t);
        }
    }
    take_values(s, m->value);
    refresh(s, 1);
    core->has_slopes = false;

    s->p[TIME] = s->t;
    memcpy(m->value + FIRST_UNKNOWN, s->p + program.unknowns_at, UNKNOWNS * sizeof(double));
    kernel_outputs(s->x, s->p, m->value + FIRST_OUTPUT);
    memcpy(m->value + FIRST_DERIVATIVE, s->f, CONTINUOUS * sizeof(double));
    double *const indicators = m->value + FIRST_INDICATOR;
    kernel_moving_jumps(s->x, s->p, indicators + GUARDS_INDICATED);
    for (int k = 0; k < INDICATORS; k++) {
        indicators[k] =
            never_zero(k < GUARDS_INDICATED ? indicator(s, indicated_guard[k]) : indicators[k]);
    }
    if (core->job.status[0] != FINE) {
        return explain(m, if_bad);
    }
    const Outcome of_rates = require_finite(m, if_bad, FIRST_DERIVATIVE, FIRST_INDICATOR);
    return of_rates ? of_rates : require_finite(m, WARNED, FIRST_OUTPUT, FIRST_DERIVATIVE);
}

/* Return the time of the next switch or peak in time, or else `until`. */
static double next_stop(const State *s, double until)
{
    const double just_after = s->t + instant(s->job, s->t);
    double stop = until;
    for (int k = 0; k < TIME_GUARDS && just_after < stop; k++) {
        stop = next_switch(time_guards[k], s->p, just_after, stop, s->job->time_scale);
    }
    return until - stop > instant(s->job, stop) ? stop : until;
}
