/* The length of the next step: a PI controller on the error estimate, after Gustafsson (1991). See
   Hairer and Wanner, Solving Ordinary Differential Equations II, IV.2.

   An error is a mean square in units of the tolerance, so a step passes at 1 or less. */

static const double SAFETY = 0.9;      /* so that the next step is unlikely to be rejected */
static const double LEAST_RATIO = 0.2; /* of a step to the one before it */
static const double MOST_RATIO = 8;
static const double LEAST_ERROR = 1e-30; /* errors must fit a float */
static const double MOST_ERROR = 1e30;
static const double LEAST_LAST_ERROR = 1e-4; /* lest one lucky step hold back the next */
static const double USUAL_ERROR = 0.2;       /* stands for the last one, after a rejection */

static const double STRETCH = 0.05; /* a step may grow by this share to reach the segment's end */
static const double FEW_STEPS = 8;  /* from that end, steps are made equal, to leave no sliver */

/* The first step of a method that takes over from a failing one. */
static const double FRESH_START = 1e-6;   /* of the rest of the segment */
static const double ROOM_TO_SHRINK = 1e3; /* times the shortest step that moves the time */

enum {
    MOST_REJECTIONS = 200,    /* in a row, which shrink a step by more than any range of times */
    BITS_OF_ONE = 0x3f7a3bea, /* a little below those of 1.0f, to centre the logarithm's error */
};

typedef union {
    float value;
    int32_t bits;
} Float;

/* SAFETY * error^(-1/12) * last_error^(1/50), within the limits. On the norms, the exponents are
   the usual -0.17 and 0.04; the second damps the swings at the edge of stability. Order 8 does best
   with error^(-1/20) alone. The bits of a float are near enough to its logarithm, and far quicker
   than pow. */
static inline double step_ratio(double error, double last_error, int is_high)
{
    if (!(error < MOST_ERROR)) {
        return LEAST_RATIO;
    }
    const Float now = {.value = (float)(error + LEAST_ERROR)};
    const Float last = {.value = (float)last_error};
    const int32_t below_one = BITS_OF_ONE - now.bits;
    const int32_t logarithm =
        is_high ? below_one / 20 : below_one / 12 + (last.bits - BITS_OF_ONE) / 50;
    const Float power = {.bits = BITS_OF_ONE + logarithm};
    const double ratio = SAFETY * power.value;
    if (ratio < LEAST_RATIO) {
        return LEAST_RATIO;
    }
    return ratio > MOST_RATIO ? MOST_RATIO : ratio;
}

/* The time that a lane's step must not pass. For one of order 8, that may be an output's. */
static inline double end_for(const State *s, int l)
{
    const Job *job = s->job;
    const double limit = limit_of(s, l);
    if (HYBRID || !s->lane[l].order.is_high) {
        return limit;
    }
    const double just_after = LANE(s->t, l) + instant(job, LANE(s->t, l));
    int64_t next = job->recorded[l];
    while (next < job->outputs && job->output_times[next] <= just_after) {
        next++;
    }
    const double output = next < job->outputs ? job->output_times[next] : limit;
    return output < limit - instant(job, limit) ? output : limit;
}

/* Return each lane's step, and mark those that reach that time. */
static inline real step_lengths(const State *s, int *ends)
{
    real h = s->h_next;
    EACH_LANE(l) {
        if (!s->lane[l].stepping) {
            continue;
        }
        const int was_cut = s->lane[l].cuts > 0; /* then it must end just where it is meant to */
        const double left = end_for(s, l) - LANE(s->t, l);
        const double pieces = left / LANE(h, l);
        ends[l] = pieces <= (was_cut ? 1 : 1 + STRETCH);
        if (ends[l]) {
            LANE(h, l) = left;
        } else if (pieces < FEW_STEPS && !was_cut) {
            LANE(h, l) = left / (int)(pieces + (1 - STRETCH));
        }
    }
    return h;
}

static inline void accept(State *s, int l, double step, double error, int crosses)
{
    Lane *const lane = s->lane + l;
    double ratio = step_ratio(error, lane->last_error + LEAST_LAST_ERROR, lane->order.is_high);
    if (lane->rejections && ratio > 1) {
        ratio = 1;
    }
    if (crosses && ratio < 1) { /* the error came from a switch that is now behind */
        ratio = 1;
    }
    /* A step that the segment cut short says nothing against a longer one. */
    if (ratio < MOST_RATIO || step * ratio > LANE(s->h_next, l)) {
        LANE(s->h_next, l) = step * ratio;
    }
    lane->cuts = 0;
    lane->rejections = 0;
    lane->both_tried = 0;
    lane->last_error = error;
    lane->last_step = step;
}

/* Shorten the next try. If no step is left, hand over to the other method once, or else fail. */
static void reject(State *s, int l, double step, double error)
{
    Lane *const lane = s->lane + l;
    const double shortest = 2 * DBL_EPSILON * fabs(LANE(s->t, l));
    LANE(s->h_next, l) = step * step_ratio(error, USUAL_ERROR, lane->order.is_high);
    lane->rejections++;
    if (LANE(s->h_next, l) >= shortest && lane->rejections <= MOST_REJECTIONS) {
        return;
    }
    if (s->job->method != AUTO || lane->both_tried) {
        fail(s, l, STEP_TOO_SMALL);
        return;
    }
    change_method(lane);
    lane->both_tried = 1;
    lane->rejections = 0;
    const double left = limit_of(s, l) - LANE(s->t, l);
    LANE(s->h_next, l) = fmax(lane->last_step, fmax(ROOM_TO_SHRINK * shortest, FRESH_START * left));
}

static const double FIRST_CHANGE = 0.01; /* of the states; as in Hairer, Norsett and Wanner, II.4 */

static void choose_first_step(State *s)
{
    const real size = r_max(mean_square(s, s->x), R(1.0));
    const real speed = mean_square(s, s->f);
    const double span = s->job->finish - s->job->start;
    EACH_LANE(l) {
        const double guess = FIRST_CHANGE * sqrt(LANE(size, l) / LANE(speed, l));
        LANE(s->h_next, l) = guess > 0 ? fmin(guess, span) : span;
    }
}
