/* The choice between the explicit and the stiff method, which each lane makes for itself. A pace is
   the time covered for the work of one explicit step.

   While the explicit method runs:
   1. Every few steps, cast a vote for the stiff method if stability limits the step, or if the
      segments drag on. Otherwise let the votes fade.
   2. With enough votes, start a trial of the stiff method.

   While the stiff method runs, measure its pace over each window of steps:
   3. If that is more than stability could ever allow the explicit method, stay.
   4. If it still rises, stay. The explicit method can keep a lightly damped mode ringing at the
   size of the tolerance, and the stiff one wins only once that has died out. For the same reason
      every fourth trial lasts four windows, every sixteenth sixteen, and so on.
   5. If it is less than the explicit method last achieved, go back, and ask for twice the votes.
   6. Otherwise it is a close contest: give the explicit method another turn now and then. */

enum {
    VOTE_EVERY = 4,     /* explicit steps; the measurement costs a division for each state */
    LEAST_VOTES = 4,    /* so that one step at the limit starts no trial */
    DRAGGING = 200,     /* steps in the run, beyond which a trial is cheap beside them */
    LONG_SEGMENT = 10,  /* stiff steps' work; in a shorter one no method could save much */
    WINDOW = 32,        /* steps; enough for the step size to settle */
    RETRY_EVERY = 8,    /* windows from one turn of the explicit method to the next */
    LONGEST_TRIAL = 64, /* windows */
    POWER_STEPS = 8,    /* even, so that a pair of imaginary eigenvalues is measured exactly */
};
static const double STABILITY_LIMIT = 3.3; /* of Dormand and Prince's h lambda, on the real axis */
static const double NEAR_THE_LIMIT = 2.5;  /* the estimate of h lambda is rough */
static const double NEAR_THE_HIGH_LIMIT = 5; /* likewise, for order 8, whose limit is 6.4 */
static const double TRIAL_SHARE = 0.03; /* of the work that failed trials take, in the long run */
static const double RISING = 1.03;      /* from one window to the next */
static const double CLEARLY_SLOWER = 0.75; /* the cost of a step is known no better than this */
static const double STIRRING = 1e-3;       /* of every direction, added to the eigenvector */

/* Estimate the Jacobian's spectral radius by the power method, going on from the last estimate. */
static double spectral_radius(State *s, int l)
{
    const Job *job = s->job;
    real *const v = s->eigenvector;
    real *const product = s->scratch;
    double norm = 0;
    /* Another mode may have become the fastest. Uneven weights are orthogonal to none. */
    for (int64_t i = 0; i < job->n; i++) {
        LANE(v[i], l) += STIRRING * (1 - i % 7 * 0.31);
        norm = fmax(norm, fabs(LANE(v[i], l)));
    }
    double scale = 1 / norm;
    double log_growth = 0;
    for (int step = 0; step < POWER_STEPS; step++) {
        norm = 0;
        for (int64_t i = 0; i < job->n; i++) {
            double sum = 0;
            for (int64_t e = job->first[i]; e < job->end[i]; e++) {
                sum += LANE(s->jacobian[e], l) * LANE(v[job->column[e]], l);
            }
            LANE(product[i], l) = sum * scale;
            if (fabs(sum * scale) > norm) {
                norm = fabs(sum * scale);
            }
        }
        if (!(norm > 0 && norm < INFINITY)) {
            return 0;
        }
        for (int64_t i = 0; i < job->n; i++) {
            LANE(v[i], l) = LANE(product[i], l) / norm;
        }
        log_growth += log(norm);
        scale = 1;
    }
    return exp(log_growth / POWER_STEPS);
}

static void start_window(Lane *lane)
{
    lane->window_steps = 0;
    lane->window_progress = 0;
}

static void change_method(Lane *lane)
{
    if (!lane->stiff) {
        lane->explicit_pace = lane->window_steps ? lane->window_progress / lane->window_steps : 0;
        lane->trials++;
    }
    lane->stiff = !lane->stiff;
    lane->stiff_pace = INFINITY;
    lane->votes = 0;
    lane->windows = 0;
    start_window(lane);
}

static inline int is_voting(const Lane *lane)
{
    return lane->segment_steps % VOTE_EVERY == 1;
}

static inline void judge_explicit(State *s, int l)
{
    Lane *const lane = s->lane + l;
    if (is_voting(lane)) { /* 1 */
        const double many = LONG_SEGMENT * s->job->stiff_cost;
        const int long_segments = lane->segment_steps > many || lane->last_segment_steps > many;
        const int drags = long_segments && s->job->steps[l] > DRAGGING;
        const double limit = lane->order.is_high ? NEAR_THE_HIGH_LIMIT : NEAR_THE_LIMIT;
        if (LANE(s->h_lambda, l) > limit || drags) {
            lane->votes++;
        } else {
            lane->votes = lane->votes * 3 / 4;
        }
    }
    if (lane->window_steps == 2 * WINDOW) { /* older steps fade from the pace */
        lane->window_progress /= 2;
        lane->window_steps /= 2;
    }
    if (lane->votes >= lane->votes_needed) { /* 2 */
        change_method(lane);
    }
}

/* The largest power of four that divides the number of the trial. */
static int64_t least_windows(int64_t trial)
{
    int64_t windows = 1;
    while (windows < LONGEST_TRIAL && trial % (4 * windows) == 0) {
        windows *= 4;
    }
    return windows;
}

static void judge_stiff(State *s, int l)
{
    Lane *const lane = s->lane + l;
    const double window_work = WINDOW * s->job->stiff_cost;
    const double pace = lane->window_progress / window_work;
    const double stable_step = STABILITY_LIMIT / spectral_radius(s, l);
    const int rising = pace > RISING * lane->stiff_pace;
    lane->stiff_pace = pace;
    lane->windows++;
    start_window(lane);

    if (pace > stable_step) { /* 3 */
        lane->votes_needed = LEAST_VOTES;
        lane->windows = 1;
        lane->trials = 1;
        return;
    }
    if (rising || lane->windows < least_windows(lane->trials)) { /* 4 */
        return;
    }
    /* Near a tie, changing to and fro would make the lanes of a sweep take both kinds of step. */
    const int was_held_back = lane->explicit_pace > stable_step / 2;
    const double pace_to_beat = (was_held_back ? CLEARLY_SLOWER : 1) * lane->explicit_pace;
    if (pace < pace_to_beat) { /* 5 */
        if (lane->votes_needed * VOTE_EVERY * TRIAL_SHARE < window_work) {
            lane->votes_needed *= 2;
        }
    } else if (lane->windows >= RETRY_EVERY) { /* 6 */
        lane->votes_needed = LEAST_VOTES;
    } else {
        return;
    }
    change_method(lane);
    LANE(s->h_next, l) = fmin(LANE(s->h_next, l), stable_step);
}

/* Count a step that covered the time `progress`, which is zero if it was rejected. */
static inline void choose_method(State *s, int l, double progress)
{
    Lane *const lane = s->lane + l;
    lane->window_progress += progress;
    lane->window_steps++;
    if (!lane->stiff) {
        judge_explicit(s, l);
    } else if (lane->window_steps == WINDOW) {
        judge_stiff(s, l);
    }
}
