/* What goes back to Python: the rows of output, and where and why a lane failed. */

static void give_up(State *s, int l, int status, long culprit)
{
    Job *j = s->job;
    j->status[l] = status;
    j->culprit[l] = culprit;
    j->failed_at[l] = LANE(s->t, l);
    double *const last = j->last_x + l * (j->n + j->carried);
    const real *const carried = s->p + j->held_at - j->carried;
    for (long i = 0; i < j->n; i++) last[i] = LANE(s->x[i], l);
    for (long i = 0; i < j->carried; i++) last[j->n + i] = LANE(carried[i], l);
    s->lane[l].active = 0;
}

static void fail(State *s, int l, int status)
{
    const Job *j = s->job;
    /* Of the rates lost first, blame the state nearest to zero; or else the largest error. */
    const real *const trail[] = {
        s->f, s->k[0], s->k[1], s->k[2], s->k[3], s->k[4], s->k[5], s->y, s->f_end,
    };
    long culprit = -1;
    for (int m = 0; m < 9 && culprit < 0; m++) {
        double least = INFINITY;
        for (long i = j->n - 1; i >= 0; i--) {
            const double size = fabs(LANE(s->x[i], l));
            if (!isfinite(LANE(trail[m][i], l)) && !(size > least)) least = size, culprit = i;
        }
    }
    if (culprit >= 0) status = NOT_FINITE;
    double worst = -1;
    for (long i = 0; i < j->n && status != NOT_FINITE; i++) {
        const double allowed = LANE(s->atol[i], l) + j->rtol * fabs(LANE(s->x[i], l));
        const double error = fabs(LANE(s->error[i], l)) / allowed;
        if (!(error <= worst)) worst = error, culprit = i;
    }
    give_up(s, l, status, culprit);
}

static void record(State *s, const int *lanes, real t, const real *x)
{
    Job *j = s->job;
    s->p[0] = t;
    j->observe(x, s->p, s->scratch);
    EACH_LANE if (lanes[l]) {
        double *row = j->table + (l * j->outputs + j->recorded[l]++) * (j->n + j->observed);
        for (long i = 0; i < j->n; i++) *row++ = LANE(x[i], l);
        for (long i = 0; i < j->observed; i++) *row++ = LANE(s->scratch[i], l);
    }
}

/* An output at the very end of a segment waits for the next, so it shows the new held values. */
static ALWAYS_INLINE void record_step(State *s, const int *accepted, real h, Dense dense)
{
    const Job *j = s->job;
    const double last = s->segment_end - instant(j, s->segment_end);
    for (;;) {
        int due[LANES], any = 0;
        real t = s->t;
        EACH_LANE {
            const double next = j->recorded[l] < j->outputs
                ? j->output_times[j->recorded[l]] : INFINITY;
            any |= due[l] = accepted[l] && next < last && next <= LANE(s->t, l) + LANE(h, l);
            if (due[l] && next > LANE(t, l)) LANE(t, l) = next;
        }
        if (!any) return;
        dense(s, h, (t - s->t) / h, s->stage);
        record(s, due, t, s->stage);
    }
}
