/* The time loop: segment by segment, and within each, step by step until every lane is at its end.
   Python calls `begin`, then `advance` until that returns 1, then `release`. */

enum {
    LOOK_EVERY = 100000,      /* steps between two looks at whether the run will ever end */
    CHATTER = LOOK_EVERY / 4, /* crossings of switches in as many steps */
};

/* Give up on a lane that at its present pace would not finish the segment. */
static void check_pace(State *s, int l)
{
    Lane *const lane = s->lane + l;
    const double t = LANE(s->t, l);
    const double most = lane->crossings > CHATTER ? HOPELESS_STEPS_IN_CHATTER : HOPELESS_STEPS;
    const int is_hopeless = (t - lane->last_look) * most / LOOK_EVERY < s->segment_end - t;
    if (is_hopeless && HYBRID && lane->crossings > CHATTER && lane->logged > CHATTER) {
        give_up(s, l, PILE_UP, lane->last_fired - 1);
    } else if (is_hopeless) {
        fail(s, l, TOO_MANY_STEPS);
    }
    lane->last_look = t;
    lane->crossings = 0;
}

static inline Stepper stepper_of(const Lane *lane)
{
    return lane->stiff ? RODAS : lane->order.is_high ? ORDER_8 : ORDER_5;
}

/* Try one step in each lane that has this method. */
static inline void step_lanes(State *s, Stepper stepper)
{
    const Job *job = s->job;
    int any = 0;
    EACH_LANE(l) {
        s->lane[l].stepping = s->lane[l].active && stepper_of(s->lane + l) == stepper;
        any |= s->lane[l].stepping;
    }
    if (!any) {
        return;
    }
    if (HYBRID) {
        try_hybrid_step(s, stepper);
    } else {
        try_step(s, stepper);
    }
    EACH_LANE(l) {
        Lane *const lane = s->lane + l;
        if (!lane->stepping || job->status[l] != FINE) {
            continue;
        }
        lane->segment_steps++;
        if (lane->segment_steps % LOOK_EVERY == 0 && lane->active) {
            check_pace(s, l);
        }
        if (job->most_steps && job->steps[l] >= job->most_steps) {
            fail(s, l, TOO_MANY_STEPS);
        }
    }
}

/* Take about `budget` steps, so that the caller can notice Ctrl-C. Returns 1 when done. */
int advance(State *s, int64_t budget)
{
    const Job *job = s->job;
    for (s->budget = budget; s->budget > 0; s->budget--) {
        int any_active = 0;
        int any_alive = 0;
        EACH_LANE(l) {
            any_active |= s->lane[l].active;
            any_alive |= job->status[l] == FINE;
        }
        if (!any_alive) {
            return 1;
        }
        if (!any_active) {
            const int finished = s->segment_end >= job->finish;
            enter_segment(s); /* at the end too, where a sample may be due */
            if (finished) {
                record_end(s);
                return 1;
            }
            if (!HYBRID && try_rk3(s)) {
                continue;
            }
        }
        for (Stepper stepper = ORDER_5; stepper <= RODAS; stepper++) {
            step_lanes(s, stepper);
        }
    }
    return 0;
}
