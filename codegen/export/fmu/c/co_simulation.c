/* A plant's steps. Each is a further segment of one run, or several if switches in time lie within
   it. The inputs stand still meanwhile. */

enum {
    STEPS_BETWEEN_TOLERANCES = 8
};
static const double SHORTEST_DEAD_TIME = 4; /* instants, so that a step can end on its breaks */

static void lengthen_dead_times(State *s)
{
    const double shortest = SHORTEST_DEAD_TIME * instant(s->job, s->job->finish);
    for (int i = 0; i < DELAYS; i++) {
        if (s->lines[i].length > 0) {
            s->lines[i].length = fmax(s->lines[i].length, shortest);
        }
    }
    s->history[0].shortest = fmax(s->history[0].shortest, shortest);
}

/* After steps that have failed, go on with coarser tolerances if there are any. */
static bool try_again(Instance *m)
{
    Core *const core = m->core;
    State *const s = core->s;
    const int64_t status = core->job.status[0];
    if ((status != STEP_TOO_SMALL && status != TOO_MANY_STEPS) || core->least_size >= 1) {
        return false;
    }
    core->least_size *= LARGER_SIZE;
    core->job.status[0] = FINE;
    s->lane[0].active = 1;
    s->lane[0].rejections = s->lane[0].both_tried = s->lane[0].cuts = 0;
    s->h_next = FRESH_START * (s->segment_end - s->t) + ROOM_TO_SHRINK * instant(s->job, s->t);
    return true;
}

static Outcome advance_core(Instance *m, double until)
{
    Core *const core = m->core;
    State *const s = core->s;
    if (require_finite(m, FAILED, FIRST_VALUE, FIRST_VALUE + INPUTS) == FAILED) {
        return FAILED;
    }
    core->job.time_scale = TIME_GUARDS > 0 ? fmax(fabs(core->job.start), fabs(until)) : 0;
    take_values(s, m->value);
    while (s->t < until && core->job.status[0] == FINE) {
        core->job.finish = next_stop(s, until);
        lengthen_dead_times(s);
        set_tolerances(m);
        enter_segment(s);
        if (!HYBRID) { /* which takes the rates to be continuous, but they may have jumped */
            refresh(s, 1);
        }
        while (!advance(s, STEPS_BETWEEN_TOLERANCES) || try_again(m)) {
            set_tolerances(m);
        }
    }
    m->value[0] = s->t;
    show_states(m);
    accept_point(m);
    return explain(m, FAILED);
}
