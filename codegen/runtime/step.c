/* One step, in the lanes that are `stepping`:
   1. Take it, and estimate its error.
   2. Look for switches and poles within it.
   3. In each lane, cut it short at the first of those, or reject it for its error, or accept it.
   4. Where it was accepted, write the outputs within it and move on.
   5. Let each lane choose its next method. */

enum {
    MOST_CUTS = 12,        /* for a plain crossing; error control takes over from there */
    MOST_HIDDEN_CUTS = 60, /* for one that error control would not see */
};
static const double ACROSS_A_KINK = 400; /* the estimate assumes smoothness, and reads this low */
static const double BEFORE_THE_END = 0.9999; /* of a step; a later output is as good as its end */

static inline void swap_ends(State *s)
{
    real *const x = s->x;
    real *const f = s->f;
    Guard *const guard = s->guard;
    s->x = s->y;
    s->f = s->f_end;
    s->guard = s->guard_end;
    s->y = x;
    s->f_end = f;
    s->guard_end = guard;
}

/* Make the end of the step the start of the next, in the lanes that accepted it. */
static inline void move_on(State *s, const int *accepted)
{
    real chosen = R(0.0);
    int all = 1;
    int any = 0;
    EACH_LANE(l) {
        LANE(chosen, l) = accepted[l];
        all &= accepted[l];
        any |= accepted[l];
    }
    if (all) {
        swap_ends(s);
    } else if (any) {
        blend(chosen, s->y, s->x, s->job->n);
        blend(chosen, s->f_end, s->f, s->job->n);
        blend(chosen, (real *)s->guard_end, (real *)s->guard,
              REALS_IN_A_GUARD * guard_count(s->job));
    }
}

/* The stiff method damps a mode that grows too fast for its step, and its estimate does not show
   that. Such a mode gives a pivot the wrong sign, and its state then moves against its rate. */
static int damps_growth(const State *s, int l)
{
    for (int64_t i = 0; i < s->job->n; i++) {
        const double move = LANE(s->y[i], l) - LANE(s->x[i], l);
        const int against = move * LANE(s->f[i], l) < 0 && fabs(move) > tolerance_of(s, l, i);
        if (against && LANE(s->lu[s->job->pivot[i]], l) > 0) {
            return 1;
        }
    }
    return 0;
}

/* The error of a stiff step: that of its end, and of its dense output if that is read. */
static real stiff_error(State *s, real h)
{
    real error = mean_square(s, s->error);
    real has_output = R(0.0);
    EACH_LANE(l) {
        const double nearly_the_end = LANE(s->t, l) + BEFORE_THE_END * LANE(h, l);
        const int is_read = HYBRID || next_output(s->job, l) < nearly_the_end;
        LANE(has_output, l) = s->lane[l].stepping && is_read;
    }
    if (ANY(has_output != R(0.0))) {
        error = WHERE(has_output != R(0.0), r_max(error, stiff_dense_error(s, h)), error);
    }
    EACH_LANE(l) {
        if (s->lane[l].may_grow && damps_growth(s, l)) {
            LANE(error, l) = INFINITY;
        }
    }
    return error;
}

/* Take the step, and return its error. */
static inline real take_step(State *s, real h, Stepper stepper)
{
    if (stepper == RODAS) {
        stiff_step(s, h);
        return stiff_error(s, h);
    }
    if (!HYBRID && stepper == ORDER_8) {
        return high_order_step(s, h);
    }
    const real error = explicit_step(s, h);
    int any_vote = 0;
    EACH_LANE(l) {
        any_vote |= s->lane[l].stepping && is_voting(s->lane + l);
    }
    if (any_vote && s->job->method == AUTO) {
        measure_stiffness(s, h, s->k[5]);
    }
    return error;
}

/* Whether the step is long enough to matter. One that is not may cross a pole that cancels. */
static int moves_beyond_tolerance(const State *s, int l)
{
    for (int64_t i = 0; i < s->job->n; i++) {
        if (fabs(LANE(s->y[i], l) - LANE(s->x[i], l)) > tolerance_of(s, l, i)) {
            return 1;
        }
    }
    return 0;
}

/* Accept a lane's step, or cut it short, or reject it. Returns whether it was accepted. */
static inline int judge_step(State *s, int l, real h, double estimate, const Crossings *crossings,
                             DenseOutput dense)
{
    Lane *const lane = s->lane + l;
    const double step = LANE(h, l);
    const double first = LANE(crossings->first, l);
    const double pole = LANE(crossings->pole, l);
    const int crosses = first <= 1;
    const double error = crosses ? ACROSS_A_KINK * estimate : estimate;
    const int passes = error <= 1;

    double share = 1;
    if (crosses) {
        lane->crossings++;
        if (lane->cuts < MOST_CUTS) {
            share = just_past_switch(first, LANE(crossings->second, l), estimate);
        }
    }
    const int may_hide = LANE(crossings->may_hide, l) != 0 && lane->cuts < MOST_HIDDEN_CUTS;
    if (may_hide && share == 1 && passes) {
        share = hidden_crossing(s, l, h, dense);
    }
    if (pole <= share && passes && moves_beyond_tolerance(s, l)) {
        share = TOWARDS_A_POLE * pole;
    }

    if (share < 1 && step > SHORTEST_CUT * instant(s->job, LANE(s->t, l))) {
        lane->cuts++;
        LANE(s->h_next, l) = step * share;
        return 0;
    }
    if (passes) {
        accept(s, l, step, error, crosses);
    } else {
        reject(s, l, step, error);
    }
    return passes;
}

/* Likewise for a step of order 8, which hands over to order 5 at the first sign of trouble. */
static inline int judge_high_step(State *s, int l, real h, double error, const Crossings *crossings)
{
    if (!is_smooth(crossings, l) || s->lane[l].rejections == MOST_HIGH_REJECTIONS) {
        LANE(s->h_next, l) = LANE(h, l);
        use_order(s, l, 0);
        return 0;
    }
    if (error <= 1) {
        accept(s, l, LANE(h, l), error, 0);
    } else {
        reject(s, l, LANE(h, l), error);
    }
    return error <= 1;
}

/* Returns whether the lane has moved. */
static int hop(State *s, int l)
{
    const double h = hop_across(s, l);
    if (h == 0) {
        return 0;
    }
    int only[LANES] = {0};
    only[l] = 1;
    move_on(s, only);
    LANE(s->t, l) += h;
    s->divisor_signs_hold = 0;
    s->lane[l].crossings++;
    return 1;
}

static inline void count_step(Job *job, int l, int stiff, int accepted)
{
    job->steps[l]++;
    if (stiff) {
        job->stiff_steps[l]++;
    }
    if (!accepted) {
        job->rejected[l]++;
    }
}

/* Whether a step ends with the segment, and not at an output before. */
static inline int is_at_end(const State *s, int l, real h)
{
    return LANE(s->t, l) + LANE(h, l) >= s->segment_end - instant(s->job, s->segment_end);
}

static void try_step(State *s, Stepper stepper)
{
    Job *job = s->job;
    const int is_high = stepper == ORDER_8;
    const DenseOutput dense = is_high ? at_an_end : stepper == RODAS ? stiff_dense : explicit_dense;
    int ends[LANES] = {0};
    int accepted[LANES] = {0};
    int meets_output[LANES] = {0};

    const real h = step_lengths(s, ends);
    const real error = take_step(s, h, stepper);
    const Crossings crossings = find_crossings(s, h);
    EACH_LANE(l) {
        if (!s->lane[l].stepping) {
            continue;
        }
        accepted[l] = is_high ? judge_high_step(s, l, h, LANE(error, l), &crossings)
                              : judge_step(s, l, h, LANE(error, l), &crossings, dense);
        count_step(job, l, stepper == RODAS, accepted[l]);
        meets_output[l] = next_output(job, l) <= LANE(s->t, l) + LANE(h, l);
    }
    record_step(s, accepted, h, dense);
    move_on(s, accepted);

    EACH_LANE(l) {
        if (!s->lane[l].stepping) {
            continue;
        }
        const int reaches_end = accepted[l] && ends[l] && (!is_high || is_at_end(s, l, h));
        if (reaches_end) {
            LANE(s->t, l) = s->segment_end;
            s->lane[l].active = 0;
        } else if (accepted[l]) {
            LANE(s->t, l) += LANE(h, l);
            if (LANE(crossings.stops_short, l) != 0) {
                hop(s, l);
            }
        }
        /* A method that has just taken over from a failing one keeps its turn. */
        if (job->method == AUTO && !s->lane[l].both_tried) {
            const double progress = accepted[l] ? LANE(h, l) : 0;
            choose_method(s, l, is_high ? progress / HIGH_COST : progress);
            const int stops = reaches_end || (accepted[l] && meets_output[l]);
            choose_order(s, l, progress, stops, is_smooth(&crossings, l));
        }
    }
}
