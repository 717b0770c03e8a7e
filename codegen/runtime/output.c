/* What goes back to Python: the rows of output, and where and why a lane failed. */

static void give_up(State *s, int l, int status, int64_t culprit)
{
    Job *job = s->job;
    double *const last = job->last_x + l * (job->n + job->carried + job->unknowns);
    job->status[l] = status;
    job->culprit[l] = culprit;
    job->failed_at[l] = LANE(s->t, l);
    for (int64_t i = 0; i < job->n; i++) {
        last[i] = LANE(s->x[i], l);
    }
    for (int64_t i = 0; i < job->carried; i++) {
        last[job->n + i] = LANE(s->p[job->carried_at + i], l);
    }
    for (int64_t i = 0; i < job->unknowns; i++) {
        last[job->n + job->carried + i] = LANE(s->solution[i], l);
    }
    s->lane[l].active = 0;
}

/* Of the states whose rates first became NaN or infinite, return the one nearest to zero, as the
   likeliest to be under a root or a logarithm. Return -1 if all are finite. */
static int64_t first_not_finite(const State *s, int l)
{
    const real *const in_order[] = {
        s->f, s->k[0], s->k[1], s->k[2], s->k[3], s->k[4], s->k[5], s->y, s->f_end,
    };
    int64_t culprit = -1;
    for (size_t m = 0; m < sizeof in_order / sizeof *in_order && culprit < 0; m++) {
        double least = INFINITY;
        for (int64_t i = s->job->n - 1; i >= 0; i--) {
            const double size = fabs(LANE(s->x[i], l));
            if (!isfinite(LANE(in_order[m][i], l)) && !(size > least)) {
                least = size;
                culprit = i;
            }
        }
    }
    return culprit;
}

static int64_t largest_error(const State *s, int l)
{
    int64_t culprit = -1;
    double largest = -1;
    for (int64_t i = 0; i < s->job->n; i++) {
        const double error = fabs(LANE(s->error[i], l)) / tolerance_of(s, l, i);
        if (!(error <= largest)) {
            largest = error;
            culprit = i;
        }
    }
    return culprit;
}

/* Give up after a step, and find the state to blame. */
static void fail(State *s, int l, int status)
{
    const int64_t lost = first_not_finite(s, l);
    if (HYBRID && s->lane[l].unsolved) {
        give_up(s, l, NO_SOLUTION, s->job->n + s->job->carried + s->lane[l].unsolved - 1);
    } else if (lost >= 0) {
        give_up(s, l, NOT_FINITE, lost);
    } else {
        give_up(s, l, status, largest_error(s, l));
    }
}

/* Write the next row of each lane that is `due`. */
static void record(State *s, const int *due, real t, const real *x)
{
    Job *job = s->job;
    if (HYBRID && job->observes_point) {
        set_point(s, t, x);
    }
    s->p[TIME] = t;
    if (job->observed) {
        job->observe(x, s->p, s->scratch);
    }
    EACH_LANE(l) {
        if (!due[l]) {
            continue;
        }
        double *const row =
            job->table + (l * job->outputs + job->recorded[l]) * (job->n + job->observed);
        for (int64_t i = 0; i < job->n; i++) {
            row[i] = LANE(x[i], l);
        }
        for (int64_t i = 0; i < job->observed; i++) {
            row[job->n + i] = LANE(s->scratch[i], l);
        }
        job->recorded[l]++;
    }
}

static inline double next_output(const Job *job, int l)
{
    return job->recorded[l] < job->outputs ? job->output_times[job->recorded[l]] : INFINITY;
}

/* Write the outputs within an accepted step. One at the very end of a segment waits for the next
   segment, so that it shows the new held values. */
static ALWAYS_INLINE void record_step(State *s, const int *accepted, real h, DenseOutput dense)
{
    const double last = s->segment_end - instant(s->job, s->segment_end);
    for (;;) {
        int due[LANES];
        int any = 0;
        real t = s->t;
        EACH_LANE(l) {
            const double next = next_output(s->job, l);
            due[l] = accepted[l] && next < last && next <= LANE(s->t, l) + LANE(h, l);
            if (HYBRID) { /* and one at an event or a break waits for what happens there */
                due[l] &= next < LANE(s->reach, l) - instant(s->job, LANE(s->reach, l));
            }
            any |= due[l];
            if (due[l] && next > LANE(t, l)) {
                LANE(t, l) = next;
            }
        }
        if (!any) {
            return;
        }
        dense(s, h, (t - s->t) / h, s->stage);
        record(s, due, t, s->stage);
    }
}

/* Write the outputs at the very end of the run. */
static void record_end(State *s)
{
    for (;;) {
        int due[LANES];
        int any = 0;
        EACH_LANE(l) {
            due[l] = s->lane[l].active && s->job->recorded[l] < s->job->outputs;
            any |= due[l];
        }
        if (!any) {
            return;
        }
        record(s, due, s->t, s->x);
    }
}
