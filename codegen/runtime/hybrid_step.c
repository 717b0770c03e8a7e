/* One step of a model with dead time, events or algebraic unknowns. Beyond what step.c does:
   1. The step ends early where a trigger changes sign.
   2. Its piece of the history must be accurate too. If the step reads that piece, because a dead
      time is shorter than the step, it is taken again until the two agree.
   3. The unknowns must stay on their branch.
   4. After a trigger or a break, the lane restarts. */

typedef struct {
    real h;
    DenseOutput dense;
    real error;
    Crossings crossings;
    int stops[LANES]; /* at a trigger */
    real before;      /* the share of the step up to there, or 1 */
    real after;       /* and just beyond */
} Attempt;

static void find_stops(State *s, Attempt *a)
{
    a->before = R(1.0);
    a->after = R(1.0);
    EACH_LANE(l) {
        a->stops[l] = s->lane[l].stepping && any_has_crossed(s, l, s->guard_end);
        if (a->stops[l] && LANE(a->error, l) < INFINITY) {
            const Bracket found = locate(s, l, a->h, a->dense);
            LANE(a->before, l) = found.before;
            LANE(a->after, l) = found.after;
        }
    }
}

/* Return whether a lane must take the step again, and if so give it the piece to read then. One
   that has settled keeps what it read, so it gets the same bits while the others go on. */
static int must_retake(State *s, int l, const Attempt *a)
{
    const double length = LANE(a->before, l) * LANE(a->h, l);
    if (length == 0 || !(LANE(a->error, l) < INFINITY)
        || self_misfit(s, l, length) <= SETTLED_MISFIT) {
        return 0;
    }
    write_piece(s, l, length);
    s->history[l].has_trial = 1;
    return 1;
}

/* Write a lane's piece for good, and add its error to the step's. */
static void judge_piece(State *s, int l, Attempt *a)
{
    const double length = LANE(a->before, l) * LANE(a->h, l);
    if (length == 0) {
        return;
    }
    double error = self_misfit(s, l, length) <= SETTLED_MISFIT ? 0 : UNSETTLED_ERROR;
    error = worse(error, unseen_error(s, l, length));
    error = worse(error, write_piece(s, l, length));
    s->history[l].has_trial = 1;
    if (length > SHORTEST_PIECE * (s->job->finish - s->job->start) || error != error) {
        LANE(a->error, l) = worse(LANE(a->error, l), error * error);
    }
}

static void attempt_step(State *s, Attempt *a, Stepper stepper)
{
    const Job *job = s->job;
    for (int round = 0, again = 1; again; round++) {
        a->error = take_step(s, a->h, stepper);
        a->crossings = find_crossings(s, a->h);
        find_stops(s, a);
        again = 0;
        if (job->delays) {
            sample_sources(s, a->h, a->before * a->h, a->dense);
            EACH_LANE(l) {
                again |= s->lane[l].stepping && round < MOST_RETAKES && must_retake(s, l, a);
            }
        }
    }
}

/* Move a lane's time on, and return whether it must restart. */
static int arrive(State *s, int l, const Attempt *a, int ends)
{
    const Job *job = s->job;
    Lane *const lane = s->lane + l;
    if (job->delays && LANE(a->before, l) > 0) {
        keep_piece(s, l);
    }
    const int is_at_limit = ends && LANE(a->after, l) == 1;
    const double t = LANE(s->t, l) + LANE(a->after, l) * LANE(a->h, l);
    LANE(s->t, l) = is_at_limit ? LANE(s->until, l) : t;
    lane->unsolved = 0;
    if (a->stops[l]) {
        watch_for_pile_up(s, l, LANE(a->before, l));
    }
    note_returns(s, l);
    if (s->segment_end - LANE(s->t, l) <= instant(job, s->segment_end)) {
        LANE(s->t, l) = s->segment_end;
        lane->active = 0;
    }
    if (!lane->active) {
        return 0;
    }

    int order = pass_breaks(s, l);
    const int may_hop = order == NO_BREAK && LANE(a->crossings.stops_short, l) != 0;
    if (a->stops[l] || (may_hop && hop(s, l))) {
        order = 0;
    }
    if (order < NO_BREAK) {
        expect_break(s, l, order);
    } else if (LANE(a->crossings.first, l) <= 1) {
        s->history[l].rough = 0; /* a switch in the rates lies near the end of this step */
    }
    return order < NO_BREAK;
}

static void try_hybrid_step(State *s, Stepper stepper)
{
    Job *job = s->job;
    int ends[LANES] = {0};
    int accepted[LANES] = {0};
    Attempt a = {.h = step_lengths(s, ends),
                 .dense = stepper == RODAS ? stiff_dense : explicit_dense};
    attempt_step(s, &a, stepper);
    EACH_LANE(l) {
        if (job->delays && s->lane[l].stepping) {
            judge_piece(s, l, &a);
        }
    }
    if (job->unknowns) {
        a.error += branch_error(s, a.h, a.before, a.dense);
    }

    real moves = R(0.0);
    real cut = R(0.0);
    EACH_LANE(l) {
        if (s->lane[l].stepping) {
            accepted[l] = judge_step(s, l, a.h, LANE(a.error, l), &a.crossings, a.dense);
            count_step(job, l, stepper == RODAS, accepted[l]);
        }
        LANE(moves, l) = accepted[l];
        LANE(cut, l) = accepted[l] && LANE(a.after, l) < 1;
        LANE(s->reach, l) = LANE(s->t, l) + LANE(a.after, l) * LANE(a.h, l);
    }
    record_step(s, accepted, a.h, a.dense);
    if (ANY(cut != R(0.0))) {
        a.dense(s, a.h, a.after, s->stage);
        blend(cut, s->stage, s->y, job->n);
    }
    move_on(s, accepted);
    blend(moves, s->solution_end, s->solution, job->unknowns);

    real restarts = R(0.0);
    EACH_LANE(l) {
        s->history[l].has_trial = 0;
        if (!s->lane[l].stepping) {
            continue;
        }
        LANE(restarts, l) = accepted[l] && arrive(s, l, &a, ends[l]);
        if (job->method == AUTO && !s->lane[l].both_tried) {
            choose_method(s, l, accepted[l] ? LANE(a.h, l) : 0);
        }
    }
    if (ANY(restarts != R(0.0))) {
        restart(s, restarts, job->plant_events);
    }
}
