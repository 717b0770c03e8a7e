/* Events. Each comparison in a condition has a trigger: the difference of its two sides. Triggers
   come first among the guards. Their signs are kept in p, and the kernel `conditions` reads those.
   A step in which one changes sign ends there, and the lane restarts. The jumps in a delay's source
   and in an algebraic equation are triggers too, so that no step holds one. solver/scipy_events.py
   is the twin. */

static inline double sign_of(double value)
{
    return (value > 0) - (value < 0);
}

static inline double kept_sign(const State *s, int l, int64_t i)
{
    return LANE(s->p[s->job->sign_slot[i]], l);
}

/* An event such as a bounce sends its trigger back, from just beyond zero. The trigger then has the
   sign of the side that it heads for, since a short flight could lie within rounding. */
static inline int is_on_its_way_back(const State *s, int l, int64_t i, const Guard *guard)
{
    return LANE(s->returning[i], l) != 0 && LANE(guard[i].slope, l) * kept_sign(s, l, i) > 0;
}

static inline int has_crossed(const State *s, int l, int64_t i, const Guard *guard)
{
    const double value = LANE(guard[i].value, l);
    return value == value && sign_of(value) != kept_sign(s, l, i);
}

/* Whether a trigger has crossed at `guard`, leaving out those still on their way at the end. */
static int any_has_crossed(const State *s, int l, const Guard *guard)
{
    for (int64_t i = 0; i < s->job->triggers; i++) {
        if (has_crossed(s, l, i, guard) && !is_on_its_way_back(s, l, i, s->guard_end)) {
            return 1;
        }
    }
    return 0;
}

/* The shares of a step just before and just after its first crossing. */
typedef struct {
    double before;
    double after;
} Bracket;

/* Bisect on the dense output, down to rounding. Crossings within an instant then count as one. */
static Bracket locate(State *s, int l, real h, DenseOutput dense)
{
    const double width = instant(s->job, LANE(s->t, l) + LANE(h, l)) / LANE(h, l);
    Bracket found = {0, 1};
    while (found.after - found.before > LOCATED_WITHIN * width) {
        const double theta = (found.before + found.after) / 2;
        dense(s, h, R(theta), s->stage);
        set_point(s, s->t + theta * h, s->stage);
        s->job->switches(s->stage, s->p, (real *)s->guard_stack);
        if (any_has_crossed(s, l, s->guard_stack)) {
            found.after = theta;
        } else {
            found.before = theta;
        }
        s->budget--;
    }
    found.after = fmin(found.after + width / 2, 1);
    return found;
}

/* Give up if the lane stops again and again with no time between, or if a trigger that was sent
   back never got there. `before` is the share of the step up to this stop. */
static void watch_for_pile_up(State *s, int l, double before)
{
    Lane *const lane = s->lane + l;
    const double t = LANE(s->t, l);
    int never_returned = 0;
    for (int64_t i = 0; i < s->job->triggers && before == 0; i++) {
        never_returned |= LANE(s->returning[i], l) != 0 && has_crossed(s, l, i, s->guard)
                          && !is_on_its_way_back(s, l, i, s->guard);
    }
    const int is_crowded = t - lane->last_stop < CROWDED_INSTANTS * instant(s->job, t);
    lane->crowded = is_crowded ? lane->crowded + 1 : 0;
    lane->last_stop = t;
    lane->crossings++;
    if (never_returned || lane->crowded > MOST_CROWDED) {
        give_up(s, l, PILE_UP, lane->last_fired - 1);
    }
}

/* Forget that a trigger was sent back, once it has arrived. */
static void note_returns(State *s, int l)
{
    for (int64_t i = 0; i < s->job->triggers; i++) {
        if (!has_crossed(s, l, i, s->guard)) {
            LANE(s->returning[i], l) = 0;
        }
    }
}

/* Whether trigger i stood at zero before this instant's events, and they have turned it round. */
static int was_sent_back(const State *s, int l, int64_t i)
{
    const Guard before = s->guard_before[i];
    const double slope = LANE(before.slope, l);
    const double near = instant(s->job, LANE(s->t, l)) * AT_ZERO_INSTANTS * fabs(slope)
                        + AT_ZERO_SHARE * LANE(before.scale, l);
    return slope * LANE(s->guard[i].slope, l) < 0 && fabs(LANE(before.value, l)) <= near
           && fabs(LANE(s->guard[i].value, l)) <= near;
}

static void take_signs(State *s, int l)
{
    for (int64_t i = 0; i < s->job->triggers; i++) {
        real *const sign = s->p + s->job->sign_slot[i];
        if (was_sent_back(s, l, i)) {
            LANE(*sign, l) = sign_of(LANE(s->guard[i].slope, l));
            LANE(s->returning[i], l) = 1;
        } else if (!is_on_its_way_back(s, l, i, s->guard)) {
            LANE(*sign, l) = sign_of(LANE(s->guard[i].value, l));
            LANE(s->returning[i], l) = 0;
        }
    }
}

/* Work out the unknowns, rates and guards at x again, in the chosen lanes. */
static void refresh(State *s, real chosen)
{
    const Job *job = s->job;
    job->hold(s->x, s->p, s->p);
    if (job->unknowns) {
        set_time(s, s->t);
        if (job->delays) {
            read_history(s, s->t);
        }
        find_solution(s, chosen);
    }
    memcpy(s->y, s->x, job->n * sizeof(real));
    rates(s, s->t, s->y, s->f_end);
    blend(chosen, s->f_end, s->f, job->n);
    if (job->guards) {
        guards_at(s, s->y, s->guard_end);
        blend(chosen, (real *)s->guard_end, (real *)s->guard, REALS_IN_A_GUARD * guard_count(job));
    }
    s->divisor_signs_hold = 0;
}

static void write_log(State *s, int l, int64_t entry)
{
    Lane *const lane = s->lane + l;
    if (lane->logged == lane->log_capacity) {
        double *const log = realloc(lane->log, 2 * (2 * lane->logged + 1) * sizeof *log);
        if (!log) {
            give_up(s, l, NO_MEMORY, 0);
            return;
        }
        lane->log = log;
        lane->log_capacity = 2 * lane->logged + 1;
    }
    lane->log[2 * lane->logged] = LANE(s->t, l);
    lane->log[2 * lane->logged + 1] = (double)entry;
    lane->logged++;
}

/* Copy a lane's log to `out`, unless that is null, and return how many entries there are. */
int64_t copy_log(State *s, int l, double *out)
{
    if (out && s->lane[l].logged) {
        memcpy(out, s->lane[l].log, 2 * s->lane[l].logged * sizeof *out);
    }
    return s->lane[l].logged;
}

/* Copy whether each event's condition held when it was last looked at, likewise. */
int64_t copy_truths(State *s, int l, double *out)
{
    for (int64_t e = 0; out && e < s->job->events; e++) {
        out[e] = LANE(s->was_true[e], l);
    }
    return s->job->events;
}

/* Put into scratch what event e would make of the states: those integrated, then those carried. */
static void work_out_reset(State *s, int64_t e)
{
    const double index = (double)e;
    s->p[s->job->firing_at] = R(index);
    s->job->reset(s->x, s->p, s->scratch);
}

static void fire(State *s, int64_t e, real chosen)
{
    const Job *job = s->job;
    work_out_reset(s, e);
    EACH_LANE(l) {
        for (int64_t i = 0; i < job->n + job->carried && LANE(chosen, l) != 0; i++) {
            if (!isfinite(LANE(s->scratch[i], l))) {
                give_up(s, l, BAD_RESET, e);
                LANE(chosen, l) = 0;
            }
        }
        if (LANE(chosen, l) != 0) {
            s->lane[l].last_fired = 1 + e;
            write_log(s, l, e);
        }
    }
    blend(chosen, s->scratch, s->x, job->n);
    for (int64_t i = 0; i < job->carried; i++) {
        real *const state = s->p + job->carried_at + i;
        const real moved = WHERE(s->scratch[job->n + i] != *state, chosen, R(0.0));
        blend(moved, s->scratch + job->n + i, state, 1);
        blend(moved, state, s->next_carried + i, 1);
    }
    refresh(s, chosen);
}

/* Log an event as -1 - e if it holds from the start, and firing it would have changed a state. */
static void note_missed(State *s, int l, int64_t e)
{
    const Job *job = s->job;
    work_out_reset(s, e);
    for (int64_t i = 0; i < job->n + job->carried; i++) {
        const real old = i < job->n ? s->x[i] : s->p[job->carried_at + i - job->n];
        if (LANE(s->scratch[i], l) != LANE(old, l)) {
            write_log(s, l, -1 - e);
            return;
        }
    }
}

/* Mark which of the first `count` events have turned true in a lane. Returns whether any has. */
static int mark_due(State *s, int l, int64_t count)
{
    int any = 0;
    for (int64_t e = 0; e < count; e++) {
        const double truth = LANE(s->truth[e], l);
        const double before = LANE(s->was_true[e], l);
        if (truth != 0 && truth != 1) { /* it is not looked at now */
            continue;
        }
        if (truth == 1 && before == NOT_YET_SEEN) {
            note_missed(s, l, e);
        }
        LANE(s->due[e], l) = truth == 1 && before == 0;
        LANE(s->was_true[e], l) = truth;
        any |= truth == 1 && before == 0;
    }
    return any;
}

/* Go on from x in the chosen lanes, after whatever may have jumped, and fire what turns true among
   the first `count` events. A sampled controller's come last, and count at its samples only. */
static void restart(State *s, real chosen, int64_t count)
{
    const Job *job = s->job;
    refresh(s, chosen);
    memcpy(s->guard_before, s->guard, job->triggers * sizeof(Guard));
    for (int round = 0; ANY(chosen != R(0.0)); round++) {
        EACH_LANE(l) {
            if (LANE(chosen, l) != 0) {
                take_signs(s, l);
            }
        }
        if (count == 0) {
            return;
        }
        job->conditions(s->x, s->p, s->truth);
        memset(s->due, 0, count * sizeof(real));
        EACH_LANE(l) {
            LANE(chosen, l) =
                LANE(chosen, l) != 0 && job->status[l] == FINE && mark_due(s, l, count);
            if (LANE(chosen, l) != 0 && round == MOST_ROUNDS) {
                give_up(s, l, PILE_UP, s->lane[l].last_fired - 1);
                LANE(chosen, l) = 0;
            }
        }
        for (int64_t e = 0; e < count; e++) {
            if (ANY(s->due[e] * chosen != R(0.0))) {
                fire(s, e, s->due[e] * chosen);
            }
        }
    }
}
