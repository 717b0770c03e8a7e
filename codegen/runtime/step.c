/* Trying one step: its length, the control of its error, and what follows from it in each lane.
   Errors are mean squares in units of the tolerance, so a step passes at 1 or less. */

enum {
    MOST_CUTS = 12,        /* for a plain crossing; error control takes over from there */
    MOST_HIDDEN_CUTS = 60, /* for one that error control would not see */
    MOST_FAILURES = 200,   /* in a row, which shrink a step by more than any range of times */
};
static const double LEAST_RATIO = 0.2, MOST_RATIO = 8; /* of a step to the one before it */
static const double ACROSS_A_KINK = 400; /* the estimate assumes smoothness, and reads this low */
static const double TOWARDS_A_POLE = 0.9; /* of the way, so that each step comes ten times nearer */

/* Copy `from` to `to` in the lanes where `chosen` is not zero. */
static inline void blend(real chosen, const real *from, real *to, long count)
{
    for (long i = 0; i < count; i++) to[i] = WHERE(chosen != R(0.0), from[i], to[i]);
}

/* Make the end of the step the start of the next, in the lanes that accepted it. */
static inline void move_on(State *s, const int *accepted)
{
    const Job *j = s->job;
    real chosen = R(0.0);
    int count = 0;
    EACH_LANE {
        LANE(chosen, l) = accepted[l];
        count += accepted[l];
    }
    if (count == LANES) {
        real *const x = s->x, *const f = s->f;
        Guard *const guard = s->guard;
        s->x = s->y;
        s->f = s->f_end;
        s->guard = s->guard_end;
        s->y = x;
        s->f_end = f;
        s->guard_end = guard;
    } else if (count) {
        blend(chosen, s->y, s->x, j->n);
        blend(chosen, s->f_end, s->f, j->n);
        blend(chosen, (real *)s->guard_end, (real *)s->guard, 3 * (j->gaps + j->watched));
    }
}

/* The factor on the step: error ** -0.17 times the last error ** 0.04, which damps the swings
   at the edge of stability. The bits of a float are near enough to its logarithm. */
static inline double growth(double square, double last_square)
{
    if (!(square < 1e30)) return LEAST_RATIO;
    const int one = 0x3f7a3bea;
    union { float value; int bits; } now = {(float)(square + 1e-30)}, last = {(float)last_square};
    now.bits = one + (one - now.bits) / 12 + (last.bits - one) / 50;
    const double ratio = 0.9 * now.value;
    return ratio < LEAST_RATIO ? LEAST_RATIO : ratio > MOST_RATIO ? MOST_RATIO : ratio;
}

/* Return each lane's step, and mark those that reach the end of the segment. */
static inline real step_lengths(const State *s, int *ends)
{
    real h = s->wanted;
    EACH_LANE if (s->lane[l].stepping) {
        const int was_cut = s->lane[l].cuts > 0;
        const double left = s->segment_end - LANE(s->t, l), pieces = left / LANE(h, l);
        ends[l] = pieces <= (was_cut ? 1 : 1.05);
        /* Equal steps to the end of the segment leave no sliver. */
        if (ends[l]) LANE(h, l) = left;
        else if (pieces < 8 && !was_cut) LANE(h, l) = left / (int)(pieces + 0.95);
    }
    return h;
}

/* Add the error of the stiff method's dense output, in the lanes where an output depends on it. */
static real with_dense_error(State *s, real h, real squares)
{
    const Job *j = s->job;
    real shown = R(0.0);
    EACH_LANE if (s->lane[l].stepping && j->recorded[l] < j->outputs) {
        LANE(shown, l) = j->output_times[j->recorded[l]] < LANE(s->t, l) + 0.9999 * LANE(h, l);
    }
    if (!ANY(shown != R(0.0))) return squares;
    return WHERE(shown != R(0.0), r_max(squares, stiff_dense_error(s, h)), squares);
}

/* Shorten the next try. If no step is left, hand over to the other method once, or else fail. */
static void reject(State *s, int l, double shorter)
{
    Lane *const lane = s->lane + l;
    const double least = 2 * DBL_EPSILON * fabs(LANE(s->t, l));
    LANE(s->wanted, l) = shorter;
    if (shorter >= least && ++lane->failures <= MOST_FAILURES) return;
    if (s->job->method != AUTO || lane->both_tried) {
        fail(s, l, STEP_TOO_SMALL);
        return;
    }
    change_method(lane);
    lane->both_tried = 1;
    lane->failures = 0;
    const double left = s->segment_end - LANE(s->t, l);
    LANE(s->wanted, l) = fmax(lane->last_step, fmax(1e3 * least, 1e-6 * left));
}

static inline void accept(State *s, int l, double step, double square, int crosses)
{
    Lane *const lane = s->lane + l;
    double ratio = growth(square, lane->last_square + 1e-4);
    if (lane->failures && ratio > 1) ratio = 1;
    if (crosses && ratio < 1) ratio = 1;
    /* A step that the segment cut short says nothing against a longer one. */
    if (ratio < MOST_RATIO || step * ratio > LANE(s->wanted, l)) LANE(s->wanted, l) = step * ratio;
    lane->cuts = lane->failures = lane->both_tried = 0;
    lane->last_square = square;
    lane->last_step = step;
}

static inline double allowed_error(const State *s, int l, long i)
{
    return LANE(s->atol[i], l) + s->job->rtol * fabs(LANE(s->x[i], l));
}

/* Whether the step is long enough to matter. One that is not may cross a pole that cancels. */
static int moves_beyond_tolerance(const State *s, int l)
{
    for (long i = 0; i < s->job->n; i++) {
        if (fabs(LANE(s->y[i], l) - LANE(s->x[i], l)) > allowed_error(s, l, i)) return 1;
    }
    return 0;
}

/* The stiff method damps a mode that grows too fast for its step, and its estimate does not show
   that. Such a mode gives a pivot the wrong sign, and its state then moves against its rate. */
static int damps_growth(const State *s, int l)
{
    const Job *j = s->job;
    for (long i = 0; i < j->n; i++) {
        const double move = LANE(s->y[i], l) - LANE(s->x[i], l);
        const int against = move * LANE(s->f[i], l) < 0 && fabs(move) > allowed_error(s, l, i);
        if (against && LANE(s->lu[j->pivot[i]], l) > 0) return 1;
    }
    return 0;
}

/* Accept a lane's step, or cut it at a switch, or reject it. Returns whether it was accepted. */
static inline int judge_step(State *s, int l, real h, double estimate, const Crossings *crossings,
                             Dense dense)
{
    Lane *const lane = s->lane + l;
    const double step = LANE(h, l), first = LANE(crossings->first, l);
    const int crosses = first <= 1;
    const double square = crosses ? ACROSS_A_KINK * estimate : estimate;
    lane->crossings += crosses;

    double share = 1;
    if (crosses && lane->cuts < MOST_CUTS) share = cut(first, LANE(crossings->second, l), estimate);
    if (LANE(crossings->doubt, l) != 0 && share == 1 && square <= 1 && lane->cuts < MOST_HIDDEN_CUTS) {
        share = hidden_crossing(s, l, h, dense);
    }
    const double pole = LANE(crossings->pole, l);
    if (pole <= share && square <= 1 && moves_beyond_tolerance(s, l)) share = TOWARDS_A_POLE * pole;
    if (share < 1 && step > 1e3 * instant(s->job, LANE(s->t, l))) {
        lane->cuts++;
        LANE(s->wanted, l) = step * share;
        return 0;
    }
    if (square <= 1) accept(s, l, step, square, crosses);
    else reject(s, l, step * growth(square, 0.2));
    return square <= 1;
}

static void hop(State *s, int l)
{
    const double h = hop_across(s, l);
    if (h == 0) return;
    int only[LANES] = {0};
    only[l] = 1;
    move_on(s, only);
    LANE(s->t, l) += h;
    s->signs_known = 0;
    s->lane[l].crossings++;
}

/* Try a step of one method in the lanes that are `stepping`. */
static void try_step(State *s, int stiff)
{
    Job *j = s->job;
    int ends[LANES] = {0}, accepted[LANES] = {0}, watch = 0;
    const real h = step_lengths(s, ends);
    EACH_LANE watch |= j->method == AUTO && s->lane[l].stepping && watching(s->lane + l);

    if (stiff) stiff_step(s, h);
    else explicit_step(s, h, watch);
    const Dense dense = stiff ? stiff_dense : explicit_dense;
    real squares = mean_square(s, s->error);
    if (stiff) squares = with_dense_error(s, h, squares);
    const Crossings crossings = find_crossings(s, h);

    EACH_LANE if (s->lane[l].stepping) {
        if (stiff && s->lane[l].may_grow && damps_growth(s, l)) LANE(squares, l) = INFINITY;
        accepted[l] = judge_step(s, l, h, LANE(squares, l), &crossings, dense);
        j->steps[l]++;
        j->stiff_steps[l] += stiff;
        j->rejected[l] += !accepted[l];
    }
    record_step(s, accepted, h, dense);
    move_on(s, accepted);
    EACH_LANE if (s->lane[l].stepping) {
        if (accepted[l]) {
            LANE(s->t, l) = ends[l] ? s->segment_end : LANE(s->t, l) + LANE(h, l);
            s->lane[l].active = !ends[l];
        }
        if (accepted[l] && !ends[l] && LANE(crossings.shy, l) != 0) hop(s, l);
        /* A method that has just taken over from a failing one keeps its turn. */
        if (j->method == AUTO && !s->lane[l].both_tried) {
            choose_method(s, l, accepted[l] ? LANE(h, l) : 0);
        }
    }
}
