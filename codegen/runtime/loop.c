/* The time loop. A segment runs to the next breakpoint, switch in time, or sample. */

enum { PACE = 100000 }; /* steps between two looks at whether the run will ever end */

void release(State *s)
{
    if (s) free(s->memory), free(s->dense), free(s->swaps), free(s->cursor), free(s);
}

State *begin(Job *j)
{
    State *s = calloc(1, sizeof *s);
    if (!s) return 0;
    s->job = j;
    s->blocks = (j->n * LANES + 3) / 4;
    const long n = s->blocks * 4 / LANES, gaps = (j->gaps + 3) / 4 * 4;
    const long entries = (j->entries + n + 7) / 4 * 4, carried = (j->carried + 3) / 4 * 4;
    const long spare = j->observed + j->held + j->reads + j->drives;
    real **const vectors[] = {&s->x, &s->y, &s->stage, &s->error, &s->atol, &s->f, s->k, s->k + 1,
                              s->k + 2, s->k + 3, s->k + 4, s->k + 5, s->k + 6, s->k + 7,
                              &s->defect};
    s->memory = calloc(16 * n + 3 * gaps + 2 * entries + carried + j->slots + spare + 8, sizeof(real));
    s->dense = malloc((LANES * n * n + 1) * sizeof(double));
    s->swaps = malloc((LANES * n + 1) * sizeof(long));
    s->cursor = calloc(j->signals + 1, sizeof(long));
    if (!s->memory || !s->dense || !s->swaps || !s->cursor) return release(s), (State *)0;

    real *next = (real *)(((size_t)s->memory + 31) / 32 * 32);
    for (int m = 0; m < 15; m++) *vectors[m] = next, next += n;
    s->gap = next, s->new_gap = next += gaps, s->inner_gap = next += gaps,
    s->jacobian = next += gaps;
    s->lu = next += entries, s->coming = next += entries;
    s->p = next += carried, s->scratch = next + j->slots;

    for (long i = 0; i < n; i++) s->atol[i] = R(1.0);
    memcpy(s->atol, j->atol, j->n * sizeof(real));
    memcpy(s->x, j->x0, j->n * sizeof(real));
    memcpy(s->p, j->p0, j->slots * sizeof(real));
    memcpy(s->coming, s->p + j->held_at - j->carried, j->carried * sizeof(real));
    j->prepare(s->x, s->p, s->p);
    s->segment_end = j->start;
    s->stiff = j->method == STIFF;
    s->patience = 4, s->short_patience = 1;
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
        give_up(s, l, NOT_FINITE, j->n + i, LANE(held[i - j->carried], l));
    }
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
    if (jumps || sample || !s->rates_known) j->rates(s->x, s->p, s->f);
    s->gaps_known &= !jumps && !sample;
    s->rates_known = 1;
    s->segment_steps = 0;
    EACH_LANE s->active[l] = j->status[l] == FINE, s->checkpoint[l] = t, s->crossings[l] = 0;
    if (t > j->start) return;

    const real size = r_max(mean_square(s, s->x), R(1.0)), speed = mean_square(s, s->f);
    EACH_LANE {
        const double guess = 0.01 * sqrt(LANE(size, l) / LANE(speed, l)), span = j->finish - t;
        LANE(s->wanted, l) = guess > 0 ? fmin(guess, span) : span;
    }
}

/* Give up on a lane whose pace would need some hundred million steps for this segment, or some
   million if it spends them on switching to and fro. */
static void check_pace(State *s)
{
    EACH_LANE if (s->active[l]) {
        const double t = LANE(s->t, l);
        const double most = s->crossings[l] > PACE / 4 ? 5e6 : 4e8;
        if ((t - s->checkpoint[l]) * most / PACE < s->segment_end - t) fail(s, l, TOO_MANY_STEPS);
        s->checkpoint[l] = t, s->crossings[l] = 0;
    }
}

/* Take at most `budget` steps, so that the caller can notice Ctrl-C. Returns 1 when done. */
int advance(State *s, long budget)
{
    Job *j = s->job;
    while (budget-- > 0) {
        int running = 0, alive = 0;
        EACH_LANE running |= s->active[l], alive |= j->status[l] == FINE;
        if (!alive) return 1;
        if (!running) {
            const int finished = s->segment_end >= j->finish;
            enter_segment(s);
            while (finished) {
                int due[LANES], any = 0;
                EACH_LANE any |= due[l] = s->active[l] && s->next_output[l] < j->outputs;
                if (!any) return 1;
                record(s, due, s->t, s->x);
            }
            if (short_step(s)) continue;
        }
        try_step(s);
        if (++s->segment_steps % PACE == 0) check_pace(s);
        if (j->steps == j->most_steps) EACH_LANE if (j->status[l] == FINE) fail(s, l, TOO_MANY_STEPS);
    }
    return 0;
}
