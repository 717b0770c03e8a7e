/* The choice between the explicit and the stiff method, which each lane makes for itself.

   The stiff method is tried when stability holds the explicit one back, or a segment drags on. It
   is then judged by the time that it covers for its work. It stays while that is more than
   stability could ever allow the explicit method. It goes if that is less than the explicit method
   last achieved, and the next trial waits twice as long, up to a limit. In between, the explicit
   method gets another turn now and then.

   The explicit method can keep a lightly damped mode ringing at the size of the tolerance, and the
   stiff one wins only once that has died out. So a trial goes on while its pace rises, and every
   fourth trial lasts four times as long, every sixteenth sixteen times, and so on. */

enum {
    WATCH_EVERY = 4,    /* explicit steps from one look at their stiffness to the next */
    LEAST_PATIENCE = 4, /* looks that show stiffness, before a trial */
    DRAGGING = 200,     /* steps in the run, beyond which a trial is cheap beside them */
    WINDOW = 32,        /* steps over which a method's pace is measured */
    RETRY_EVERY = 8,    /* windows from one turn of the explicit method to the next */
    LONGEST_TRIAL = 64, /* windows */
    POWER_STEPS = 8,    /* even, so that a pair of imaginary eigenvalues is measured exactly */
};
static const double STABILITY_LIMIT = 3.3; /* of Dormand and Prince's h λ, on the real axis */
static const double NEAR_THE_LIMIT = 2.5;
static const double TRIAL_SHARE = 0.03; /* of the work that short trials take, in the long run */
static const double CLEARLY_SLOWER = 0.75; /* the cost of a step is known no better than this */
static const double RISING = 1.03;      /* from one window to the next */

/* Estimate the Jacobian's spectral radius by the power method, going on from the last estimate. */
static double fastest_rate(State *s, int l)
{
    const Job *j = s->job;
    real *const v = s->fastest, *const product = s->scratch;
    double size = 0, logarithm = 0;
    /* A little of every direction, since another mode may have become the fastest. */
    for (long i = 0; i < j->n; i++) {
        LANE(v[i], l) += 1e-3 * (1 - i % 7 * 0.31);
        size = fmax(size, fabs(LANE(v[i], l)));
    }
    for (int step = 0; step < POWER_STEPS; step++) {
        const double scale = 1 / size;
        size = 0;
        for (long i = 0; i < j->n; i++) {
            double sum = 0;
            for (long e = j->first[i]; e < j->end[i]; e++) {
                sum += LANE(s->jacobian[e], l) * LANE(v[j->column[e]], l);
            }
            LANE(product[i], l) = sum * scale;
            if (fabs(sum * scale) > size) size = fabs(sum * scale);
        }
        if (!(size > 0 && size < INFINITY)) return 0;
        for (long i = 0; i < j->n; i++) LANE(v[i], l) = LANE(product[i], l) / size;
        logarithm += log(size);
        size = 1;
    }
    return exp(logarithm / POWER_STEPS);
}

static void change_method(Lane *lane)
{
    if (!lane->stiff) lane->explicit_pace = lane->window ? lane->progress / lane->window : 0;
    lane->stiff = !lane->stiff;
    lane->trials += lane->stiff;
    lane->stiff_pace = INFINITY;
    lane->tally = lane->window = lane->windows = 0;
    lane->progress = 0;
}

static inline int watching(const Lane *lane) { return lane->segment_steps % WATCH_EVERY == 1; }

static inline void judge_explicit(State *s, int l)
{
    Lane *const lane = s->lane + l;
    if (watching(lane)) {
        const int held_back = LANE(s->stiffness, l) > NEAR_THE_LIMIT;
        /* Where a segment takes only a few steps, no method could save much. */
        const double many = 10 * s->job->stiff_cost;
        const int long_segments = lane->segment_steps > many || lane->last_segment_steps > many;
        if (held_back || (long_segments && s->job->steps[l] > DRAGGING)) lane->tally++;
        else lane->tally = lane->tally * 3 / 4;
    }
    if (lane->window == 2 * WINDOW) { /* older steps fade */
        lane->progress /= 2;
        lane->window /= 2;
    }
    if (lane->tally >= lane->patience) change_method(lane);
}

static long least_windows(long trial)
{
    long windows = 1;
    while (windows < LONGEST_TRIAL && trial % (4 * windows) == 0) windows *= 4;
    return windows;
}

static void judge_stiff(State *s, int l)
{
    Lane *const lane = s->lane + l;
    const double cost = s->job->stiff_cost, pace = lane->progress / (WINDOW * cost);
    const double stable_step = STABILITY_LIMIT / fastest_rate(s, l);
    const int rising = pace > RISING * lane->stiff_pace;
    lane->stiff_pace = pace;
    lane->progress = 0;
    lane->window = 0;
    lane->windows++;
    if (pace > stable_step) {
        lane->patience = LEAST_PATIENCE;
        lane->windows = lane->trials = 1;
        return;
    }
    if (rising || lane->windows < least_windows(lane->trials)) return;
    const int was_held_back = lane->explicit_pace > stable_step / 2;
    if (pace < (was_held_back ? CLEARLY_SLOWER : 1) * lane->explicit_pace) {
        if (lane->patience * WATCH_EVERY * TRIAL_SHARE < WINDOW * cost) lane->patience *= 2;
    } else if (lane->windows >= RETRY_EVERY) {
        lane->patience = LEAST_PATIENCE;
    } else {
        return;
    }
    change_method(lane);
    LANE(s->wanted, l) = fmin(LANE(s->wanted, l), stable_step);
}

/* Count a step that covered the time `advance`, which is zero if it was rejected. */
static inline void choose_method(State *s, int l, double advance)
{
    Lane *const lane = s->lane + l;
    lane->progress += advance;
    lane->window++;
    if (!lane->stiff) judge_explicit(s, l);
    else if (lane->window == WINDOW) judge_stiff(s, l);
}
