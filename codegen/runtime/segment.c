/* The start of a segment, which runs to the next breakpoint of a signal, switch in time, or sample.
   Within it the signals are straight lines and the controller's outputs stand still. */

static inline void end_segment_by(State *s, double t)
{
    if (t < s->segment_end) {
        s->segment_end = t;
    }
}

/* Set each signal's value and slope from t on. Returns whether any of them jumps. */
static int follow_signals(State *s, double t, double just_after)
{
    const Job *job = s->job;
    int jumps = 0;
    for (int64_t i = 0; i < job->signals; i++) {
        const double *const times = job->signal_times[i];
        const double *const values = job->signal_values[i];
        const int64_t length = job->signal_length[i];
        int64_t next = s->cursor[i];
        while (next < length && times[next] <= just_after) {
            next++;
        }
        /* A linear signal jumps where a time stands twice. */
        const int64_t passed = next - s->cursor[i];
        jumps |= job->signal_holds[i] ? passed > 0 : passed > 1;
        s->cursor[i] = next;

        double value = values[next > 0 ? next - 1 : 0];
        double slope = 0;
        if (next > 0 && next < length && !job->signal_holds[i]) {
            slope = (values[next] - value) / (times[next] - times[next - 1]);
            if (t > times[next - 1]) {
                value += slope * (t - times[next - 1]);
            }
        }
        s->p[job->signal_slot[i]] = value * job->signal_factor[i];
        s->p[job->slopes_at + i] = slope * job->signal_factor[i];
        if (next < length) {
            end_segment_by(s, times[next]);
        }
    }
    return jumps;
}

/* Returns whether a switch in time lies here. */
static inline int pass_stops(State *s, double just_after)
{
    const Job *job = s->job;
    const int64_t first = s->next_stop;
    while (s->next_stop < job->stops && job->stop_times[s->next_stop] <= just_after) {
        s->next_stop++;
    }
    if (s->next_stop < job->stops) {
        end_segment_by(s, job->stop_times[s->next_stop]);
    }
    return s->next_stop > first;
}

/* Returns whether a sample is due here. */
static inline int pass_sample(State *s, double just_after)
{
    const Job *job = s->job;
    if (job->dt == 0) {
        return 0;
    }
    const int is_due = job->start + s->next_sample * job->dt <= just_after;
    if (is_due) {
        s->next_sample++;
    }
    end_segment_by(s, job->start + s->next_sample * job->dt);
    return is_due;
}

/* Add the matrix `update` times the drives to the carried states, for the next sample. Those
   that are assigned exactly are then written over. */
static inline void advance_carried(State *s)
{
    const Job *job = s->job;
    const real *const drives = s->scratch;
    job->drive(s->x, s->p, s->scratch);
    const int64_t blocks = (job->carried * LANES + WIDTH - 1) / WIDTH;
    block lost = {0};
    for (int64_t b = 0; b < blocks; b++) {
        const block *const rows = (const block *)job->update + b;
        /* Two sums, so that neither waits for the other. */
        block even = {0};
        block odd = {0};
        int64_t d = job->drives % 2;
        if (d) {
            even = rows[0] * drives[0];
        }
        for (; d < job->drives; d += 2) {
            even += rows[d * blocks] * drives[d];
            odd += rows[(d + 1) * blocks] * drives[d + 1];
        }
        AT(s->next_carried) += even + odd;
    }
    if (job->assigned) {
        job->assign(s->x, s->p, s->next_carried);
    }
    for (int64_t b = 0; b < blocks; b++) {
        lost += NAN_UNLESS_FINITE(AT(s->next_carried));
    }
    EACH_LANE(l) {
        if (LANE(total(lost), l) == 0 || job->status[l] != FINE) {
            continue;
        }
        int64_t i = 0;
        while (i + 1 < job->carried && isfinite(LANE(s->next_carried[i], l))) {
            i++;
        }
        give_up(s, l, NOT_FINITE, job->n + i);
    }
}

static inline void take_on_carried(State *s)
{
    for (int64_t i = 0; i < s->job->carried; i++) {
        s->p[s->job->carried_at + i] = s->next_carried[i];
    }
}

/* Work out what the controller gives, and hold it. */
static void give_outputs(State *s, double t)
{
    const Job *job = s->job;
    real *const held = s->p + job->held_at;
    if (job->hook) {
        /* Compiled code is asked twice: what it reads may depend directly on what it gives. */
        for (int commit = 0; commit <= 1; commit++) {
            job->sample(s->x, s->p, s->scratch);
            job->hook(t, (double *)s->scratch, (double *)held, commit);
        }
    } else {
        job->sample(s->x, s->p, held);
    }
    job->hold(s->x, s->p, s->p);
}

static void take_sample(State *s, double t)
{
    const Job *job = s->job;
    take_on_carried(s);
    if (job->late) {
        job->read(s->x, s->p, s->p);
    }
    give_outputs(s, t);
    if (job->carried) {
        advance_carried(s);
    }
}

static void restart_all(State *s, int64_t events)
{
    real alive = R(0.0);
    EACH_LANE(l) {
        LANE(alive, l) = s->job->status[l] == FINE;
    }
    restart(s, alive, events);
    s->p[TIME] = s->t;
}

/* At one instant: the plant's events, then the controller's readings, its events and its outputs,
   and then the events that those outputs set off. */
static void enter_hybrid_segment(State *s, double t, int is_sample)
{
    const Job *job = s->job;
    EACH_LANE(l) {
        pass_breaks(s, l);
        expect_break(s, l, 0);
    }
    if (is_sample) {
        take_on_carried(s);
    }
    restart_all(s, job->plant_events);
    if (!is_sample) {
        return;
    }
    job->read(s->x, s->p, s->p);
    if (t == job->start) {
        EACH_LANE(l) {
            s->lane[l].branch = 0; /* the controller's unknowns had nothing to go by */
        }
    }
    if (job->events > job->plant_events || job->unknowns) {
        restart_all(s, job->events);
    }
    give_outputs(s, t);
    restart_all(s, job->plant_events);
    if (job->carried) {
        advance_carried(s);
    }
}

/* Work out f in the lanes whose last step did not. */
static void complete_rates(State *s)
{
    real missing = R(0.0);
    EACH_LANE(l) {
        LANE(missing, l) = !s->lane[l].rates_known;
    }
    if (!ANY(missing != R(0.0))) {
        return;
    }
    s->job->rates(s->x, s->p, s->f_end);
    blend(missing, s->f_end, s->f, s->job->n);
}

static inline void enter_plain_segment(State *s, double t, int is_sample, int jumps)
{
    const Job *job = s->job;
    s->p[TIME] = s->t; /* a sample sees the very time, not one just after it */
    if (is_sample) {
        take_sample(s, t);
    }
    set_time(s, s->t);
    if (jumps) {
        s->divisor_signs_hold = 0;
    }
    if (jumps || is_sample) {
        job->rates(s->x, s->p, s->f);
        if (job->guards) {
            job->switches(s->x, s->p, (real *)s->guard);
        }
    } else {
        complete_rates(s);
    }
}

static inline void set_window(State *s, double just_after)
{
    const double just_before_end = s->segment_end - instant(s->job, s->segment_end);
    if (s->job->frozen) {
        return; /* it stays at zero */
    }
    s->earliest = just_after;
    s->latest = just_before_end > just_after ? just_before_end : just_after;
}

static void enter_segment(State *s)
{
    const Job *job = s->job;
    const double t = s->segment_end;
    const double just_after = t + instant(job, t);
    s->segment_end = job->finish;
    int jumps = t == job->start;
    jumps |= follow_signals(s, t, just_after);
    jumps |= pass_stops(s, just_after);
    const int is_sample = pass_sample(s, just_after);
    if (job->finish - s->segment_end <= instant(job, job->finish)) {
        s->segment_end = job->finish;
    }
    set_window(s, just_after);

    s->t = R(t);
    s->p[SEGMENT_START] = s->t;
    if (HYBRID) {
        enter_hybrid_segment(s, t, is_sample);
    } else {
        enter_plain_segment(s, t, is_sample, jumps);
    }

    EACH_LANE(l) {
        Lane *const lane = s->lane + l;
        lane->active = job->status[l] == FINE;
        lane->rates_known = 1;
        lane->last_segment_steps = lane->segment_steps;
        lane->segment_steps = 0;
        lane->crossings = 0;
        lane->last_look = t;
    }
    if (t == job->start) {
        choose_first_step(s);
    }
}
