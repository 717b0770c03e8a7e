/* The time loop. A segment runs to the next breakpoint, switch in time, or sample. */

enum { PACE = 100000 }; /* steps between two looks at whether the run will ever end */

void release(State *s)
{
    if (s) free(s->memory), free(s->dense), free(s->swaps), free(s->cursor), free(s);
}

/* Hand out the next `count` numbers of the workspace, rounded up to whole blocks. */
static real *take(size_t *next, long count)
{
    real *const taken = (real *)*next;
    *next += (count + 3) / 4 * 4 * sizeof(real);
    return taken;
}

/* Lay the workspace out from the address `next` on, and return where it ends. */
static size_t lay_out(State *s, size_t next)
{
    const Job *j = s->job;
    const long guard_size = 3 * (j->gaps + j->watched);
    s->x = take(&next, j->n);
    s->f = take(&next, j->n);
    s->y = take(&next, j->n);
    s->f_end = take(&next, j->n);
    s->stage = take(&next, j->n);
    for (int m = 0; m < 8; m++) s->k[m] = take(&next, j->n);
    s->error = take(&next, j->n);
    s->defect = take(&next, j->n);
    s->atol = take(&next, j->n);
    s->fastest = take(&next, j->n);
    s->guard = (Guard *)take(&next, guard_size);
    s->guard_end = (Guard *)take(&next, guard_size);
    s->guards_within = (Guard *)take(&next, guard_size * (DEEPEST_LOOK + 2));
    s->divisor = take(&next, j->divisors);
    s->divisor_end = take(&next, j->divisors);
    s->jacobian = take(&next, j->entries + j->n + 4);
    s->lu = take(&next, j->entries);
    s->coming = take(&next, j->carried);
    s->p = take(&next, j->slots);
    s->scratch = take(&next, j->n + j->observed + j->held + j->reads + j->drives);
    return next;
}

State *begin(Job *j)
{
    State *s = calloc(1, sizeof *s);
    if (!s) return 0;
    s->job = j;
    s->blocks = (j->n * LANES + 3) / 4;
    s->memory = calloc(lay_out(s, 0) + sizeof(block), 1);
    s->dense = malloc((LANES * j->n * j->n + 1) * sizeof(double));
    s->swaps = malloc((LANES * j->n + 1) * sizeof(long));
    s->cursor = calloc(j->signals + 1, sizeof(long));
    if (!s->memory || !s->dense || !s->swaps || !s->cursor) {
        release(s);
        return 0;
    }
    lay_out(s, ((size_t)s->memory / sizeof(block) + 1) * sizeof(block));

    EACH_BLOCK AT(s->atol) = (block){1, 1, 1, 1}; /* so that the padding divides by no zero */
    memcpy(s->atol, j->atol, j->n * sizeof(real));
    memcpy(s->x, j->x0, j->n * sizeof(real));
    memcpy(s->p, j->p0, j->slots * sizeof(real));
    memcpy(s->coming, s->p + j->held_at - j->carried, j->carried * sizeof(real));
    j->prepare(s->x, s->p, s->p);
    s->segment_end = j->start;
    EACH_LANE {
        s->lane[l].stiff = j->method == STIFF;
        s->lane[l].patience = LEAST_PATIENCE;
        s->lane[l].short_patience = 1;
    }
    return s;
}

static inline double least(double a, double b) { return a < b ? a : b; }

/* Set each signal's value and slope from t on. Returns whether any of them jumps. */
static int follow_signals(State *s, double t, double just_after)
{
    const Job *j = s->job;
    int jumps = 0;
    for (long i = 0; i < j->signals; i++) {
        const double *const times = j->signal_times[i], *const values = j->signal_values[i];
        const long length = j->signal_length[i];
        long c = s->cursor[i];
        while (c < length && times[c] <= just_after) c++;
        jumps |= c - s->cursor[i] > !j->signal_holds[i];
        s->cursor[i] = c;
        double value = values[c ? c - 1 : 0], slope = 0;
        if (c > 0 && c < length && !j->signal_holds[i]) {
            slope = (values[c] - value) / (times[c] - times[c - 1]);
            if (t > times[c - 1]) value += slope * (t - times[c - 1]);
        }
        s->p[j->signal_slot[i]] = value * j->signal_factor[i];
        s->p[j->held_at - j->carried - j->signals + i] = slope * j->signal_factor[i];
        if (c < length && times[c] < s->segment_end) s->segment_end = times[c];
    }
    return jumps;
}

static void take_sample(State *s, double t)
{
    Job *j = s->job;
    real *const held = s->p + j->held_at;
    for (long i = 0; i < j->carried; i++) held[i - j->carried] = s->coming[i];
    /* Compiled code is asked twice: what it reads may depend directly on what it gives. */
    for (int commit = !j->hook; commit < 2; commit++) {
        j->sample(s->x, s->p, j->hook ? s->scratch : held);
        if (j->hook) j->hook(t, (double *)s->scratch, (double *)held, commit);
    }
    j->hold(s->x, s->p, s->p);
    if (!j->carried) return;

    j->drive(s->x, s->p, s->scratch);
    const long blocks = (j->carried * LANES + 3) / 4;
    block lost = {0};
    for (long b = 0; b < blocks; b++) {
        const block *column = (const block *)j->update + b;
        block even = {0}, odd = {0}; /* two sums, so that neither waits for the other */
        long d = j->drives % 2;
        if (d) even = column[0] * s->scratch[0];
        for (; d < j->drives; d += 2) {
            even += column[d * blocks] * s->scratch[d];
            odd += column[(d + 1) * blocks] * s->scratch[d + 1];
        }
        AT(s->coming) += even + odd;
        lost += AT(s->coming) - AT(s->coming);
    }
    EACH_LANE if (LANE(total(lost), l) != 0 && j->status[l] == FINE) {
        long i = 0;
        while (i + 1 < j->carried && isfinite(LANE(s->coming[i], l))) i++;
        give_up(s, l, NOT_FINITE, j->n + i);
    }
}

/* Work out f in the lanes whose last step did not. */
static void complete_rates(State *s)
{
    real missing = R(0.0);
    int any = 0;
    EACH_LANE if (!s->lane[l].rates_known) LANE(missing, l) = any = 1;
    if (!any) return;
    s->job->rates(s->x, s->p, s->f_end);
    blend(missing, s->f_end, s->f, s->job->n);
}

static void enter_segment(State *s)
{
    const Job *j = s->job;
    const double t = s->segment_end, just_after = t + instant(j, t);
    s->segment_end = j->finish;
    int jumps = follow_signals(s, t, just_after) || t == j->start;
    while (s->next_stop < j->stops && j->stop_times[s->next_stop] <= just_after) {
        s->next_stop++, jumps = 1;
    }
    if (s->next_stop < j->stops) s->segment_end = least(s->segment_end, j->stop_times[s->next_stop]);
    const int sample = j->dt > 0 && j->start + s->next_sample * j->dt <= just_after;
    s->next_sample += sample;
    if (j->dt > 0) s->segment_end = least(s->segment_end, j->start + s->next_sample * j->dt);
    if (j->finish - s->segment_end <= instant(j, j->finish)) s->segment_end = j->finish;

    s->earliest = j->frozen ? 0 : just_after;
    s->latest = j->frozen ? 0 : -least(instant(j, s->segment_end) - s->segment_end, -just_after);
    s->t = s->p[1] = R(t);
    s->p[0] = s->t;
    if (sample) take_sample(s, t);
    set_time(s, s->t);
    if (jumps) s->signs_known = 0;
    if (jumps || sample) {
        j->rates(s->x, s->p, s->f);
        if (j->gaps) j->switches(s->x, s->p, (real *)s->guard);
    } else {
        complete_rates(s);
    }
    EACH_LANE {
        Lane *const lane = s->lane + l;
        lane->active = j->status[l] == FINE;
        lane->rates_known = 1;
        lane->last_segment_steps = lane->segment_steps;
        lane->segment_steps = lane->crossings = 0;
        lane->checkpoint = t;
    }
    if (t > j->start) return;

    const real size = r_max(mean_square(s, s->x), R(1.0)), speed = mean_square(s, s->f);
    EACH_LANE {
        const double guess = 0.01 * sqrt(LANE(size, l) / LANE(speed, l)), span = j->finish - t;
        LANE(s->wanted, l) = guess > 0 ? fmin(guess, span) : span;
    }
}

/* Give up on a lane whose pace would need some hundred million steps for this segment, or some
   million if it spends them on switching to and fro. */
static void check_pace(State *s, int l)
{
    Lane *const lane = s->lane + l;
    const double t = LANE(s->t, l);
    const double most = lane->crossings > PACE / 4 ? 5e6 : 4e8;
    if ((t - lane->checkpoint) * most / PACE < s->segment_end - t) fail(s, l, TOO_MANY_STEPS);
    lane->checkpoint = t;
    lane->crossings = 0;
}

/* Write the outputs at the very end of the run. */
static void record_end(State *s)
{
    for (;;) {
        int due[LANES], any = 0;
        EACH_LANE any |= due[l] = s->lane[l].active && s->job->recorded[l] < s->job->outputs;
        if (!any) return;
        record(s, due, s->t, s->x);
    }
}

/* Try one step in each lane that has this method. */
static inline void step_lanes(State *s, int stiff)
{
    const Job *j = s->job;
    int any = 0;
    EACH_LANE any |= s->lane[l].stepping = s->lane[l].active && s->lane[l].stiff == stiff;
    if (!any) return;
    try_step(s, stiff);
    EACH_LANE if (s->lane[l].stepping && j->status[l] == FINE) {
        if (++s->lane[l].segment_steps % PACE == 0 && s->lane[l].active) check_pace(s, l);
        if (j->most_steps && j->steps[l] >= j->most_steps) fail(s, l, TOO_MANY_STEPS);
    }
}

/* Take about `budget` steps, so that the caller can notice Ctrl-C. Returns 1 when done. */
int advance(State *s, long budget)
{
    const Job *j = s->job;
    for (s->budget = budget; s->budget > 0; s->budget--) {
        int running = 0, alive = 0;
        EACH_LANE {
            running |= s->lane[l].active;
            alive |= j->status[l] == FINE;
        }
        if (!alive) return 1;
        if (!running) {
            const int finished = s->segment_end >= j->finish;
            enter_segment(s);
            if (finished) {
                record_end(s);
                return 1;
            }
            if (short_step(s)) continue;
        }
        for (int stiff = 0; stiff < 2; stiff++) step_lanes(s, stiff);
    }
    return 0;
}
