/* Finding the switches in the states that a step crosses. A switch lies where its guard is zero.
   Places within a step are given as shares of it.

   The guards at the two ends show a plain crossing. A guard may also cross and cross back, so the
   step is searched by bisection on its dense output whenever that is possible: when a guard turns
   within reach of zero, or when a function in it, such as a sine, is given an argument that moves
   too far for the guard to be nearly a parabola. switch_search.py does the same for SciPy. */

static const double NOWHERE = 2;       /* a place beyond the step */
static const double SAME_PLACE = 1e-9; /* two guards that cross this close are one switch */

/* A switch this near an end of the step counts as on it. An error estimate that is next to zero
   says nothing, and lets the step be very long, so the switch is then placed more closely. */
static const double NEAR_AN_END = 0.02;
static const double VERY_NEAR_AN_END = 1e-6;
static const double NO_ERROR = 1e-8;

/* The hop across a jump goes a hundredth beyond it, so it errs by 0.2 tolerances at the most. */
static const double LONGEST_HOP = 20; /* tolerances */
static const double SHORT_OF_THE_JUMP = 0.99;
static const double BEYOND_THE_JUMP = 1.01;

enum {
    MIDPOINTS_IN_A_STEP = 4 /* cost about as much */
};

typedef struct {
    real first;       /* where a switch is crossed, judged by the ends alone */
    real second;      /* where another one is */
    real may_hide;    /* not zero if the ends may hide more crossings */
    real stops_short; /* not zero if a guard heads for zero within the step, but does not get there
                       */
    real pole;        /* where a divisor first passes through zero */
} Crossings;

/* Whether a lane's step is clear of all that is in Crossings. */
static inline int is_smooth(const Crossings *found, int l)
{
    return LANE(found->first, l) > 1 && LANE(found->pole, l) > 1 && LANE(found->may_hide, l) == 0;
}

static inline int any_sign_differs(const real *first, const real *second, int64_t count)
{
    mask differing_bits = {0};
    for (int64_t b = 0; b * WIDTH < count * LANES; b++) {
        differing_bits |= (mask)AT(first) ^ (mask)AT(second);
    }
    return all_bits(differing_bits) < 0;
}

static inline real find_pole(State *s, real h)
{
    const Job *job = s->job;
    job->divide(s->y, s->p, s->divisor_end);
    if (s->divisor_signs_hold && !any_sign_differs(s->divisor, s->divisor_end, job->divisors)) {
        return R(NOWHERE);
    }

    set_point(s, s->t, s->x);
    job->divide(s->x, s->p, s->divisor);
    set_point(s, s->t + h, s->y);
    real first = R(NOWHERE);
    for (int64_t i = 0; i < job->divisors; i++) {
        const real a = s->divisor[i];
        const real b = s->divisor_end[i];
        const real at = a / (a - b);
        first = WHERE((a * b < R(0.0)) & (at < first), at, first);
    }
    s->divisor_signs_hold = !ANY(first <= R(1.0));
    return first;
}

/* Note whether a guard, which goes from a to b, may turn within reach of zero. */
static ALWAYS_INLINE void note_turn(Crossings *found, Guard a, Guard b, real h, real noise)
{
    /* The guard is monotone while its slopes are near its chord's. Otherwise it leaves the chord by
       an eighth of `bend` if it is a parabola; half leaves room for higher terms. */
    const real rise = b.value - a.value;
    const real bend = r_fabs(h * a.slope - rise) + r_fabs(h * b.slope - rise);
    if (!ANY(bend > r_fabs(rise))) {
        return;
    }
    const real product = a.value * b.value;
    const real nearest = r_min(r_fabs(a.value), r_fabs(b.value));
    const real clearance = WHERE(product > R(0.0), nearest, R(0.0));
    const real turns =
        WHERE((bend > r_fabs(rise)) & (0.5 * bend > clearance + noise), R(1.0), R(0.0));
    const real tangent_end = a.value + h * a.slope;
    found->may_hide += turns;
    found->stops_short +=
        WHERE((tangent_end * a.value < R(0.0)) & (product > R(0.0)), turns, R(0.0));
}

/* Note where a guard, which goes from a to b, changes sign. */
static ALWAYS_INLINE void note_crossing(Crossings *found, real a, real b, real noise)
{
    /* Two nearly equal sides that trade places within the tolerance are no event. */
    const real change = r_fabs(b - a);
    if (!ANY((a * b <= R(0.0)) & (change > noise))) {
        return;
    }
    const real at = WHERE((a * b <= R(0.0)) & (change > noise), r_fabs(a) / change, R(NOWHERE));
    const real later = WHERE(at > found->first, at, found->first);
    const real apart = r_fabs(at - found->first);
    found->second = WHERE((later < found->second) & (apart > R(SAME_PLACE)), later, found->second);
    found->first = WHERE(at < found->first, at, found->first);
}

static ALWAYS_INLINE Crossings find_crossings(State *s, real h)
{
    const Job *job = s->job;
    Crossings found = {.first = R(NOWHERE), .second = R(NOWHERE), .pole = R(NOWHERE)};
    set_point(s, s->t + h, s->y);
    if (job->divisors) {
        found.pole = find_pole(s, h);
    }
    if (!job->guards) {
        return found;
    }

    guards_at(s, s->y, s->guard_end);
    for (int64_t i = 0; i < job->guards; i++) {
        const real noise = job->rtol * s->guard[i].scale;
        note_turn(&found, s->guard[i], s->guard_end[i], h, noise);
        if (!HYBRID || i >= job->triggers) { /* events.c locates the others */
            note_crossing(&found, s->guard[i].value, s->guard_end[i].value, noise);
        }
    }
    for (int64_t i = job->guards; i < guard_count(job); i++) {
        const Guard a = s->guard[i];
        const Guard b = s->guard_end[i];
        const real move = r_fabs(b.value - a.value) + h * r_fabs(b.slope - a.slope);
        found.may_hide =
            WHERE((2.0 * move > a.scale) | (2.0 * move > b.scale), R(1.0), found.may_hide);
    }
    return found;
}

/* The bisection of one lane's step. */
typedef struct {
    State *s;
    int lane;
    real h;
    DenseOutput dense;
    int64_t midpoints; /* so far */
} Search;

/* Whether guard i, which has `value` at s->stage, is further from zero than atol could move it.
   One direction is enough: the guard of a state on its bound jumps in the other. */
static int beyond_tolerance(const Search *search, int64_t i, double value)
{
    State *const s = search->s;
    const Job *job = s->job;
    real *const nudged = s->defect; /* free by now */
    Guard *const moved = s->guard_stack + (DEEPEST_BISECTION + 1) * guard_count(job);
    for (int direction = -1; direction <= 1; direction += 2) {
        for (int64_t m = 0; m < job->n; m++) {
            nudged[m] = s->stage[m] + direction * (1 - m % NUDGE_PERIOD * NUDGE_STEP) * s->atol[m];
        }
        job->switches(nudged, s->p, (real *)moved);
        if (fabs(value) > fabs(LANE(moved[i].value, search->lane) - value)) {
            return 1;
        }
    }
    return 0;
}

/* Whether a guard with the values a, m and b at even distances may reach zero unseen. A parabola
   turns if it leaves its chord by a quarter of the rise. A V reaches zero if it leaves its chord by
   as much as it is clear of zero. Both tests have room. */
static int may_reach_zero(double a, double m, double b, double noise)
{
    const double off_the_chord = fabs(m - (a + b) / 2);
    const double room = a * b > 0 ? fmin(fabs(m), fmin(fabs(a), fabs(b))) : fabs(b - a) / 2;
    return 4 * off_the_chord > room + noise;
}

/* Return a place between `from` and `to` at which a guard has another sign than at both, or
   NOWHERE. If the midpoints are used up, return how far the step is known to be clear. */
static double bisect(Search *search, double from, double to, const Guard *left, const Guard *right,
                     int depth)
{
    State *const s = search->s;
    const Job *job = s->job;
    const int l = search->lane;
    const double theta = (from + to) / 2;
    search->midpoints++;
    if (search->midpoints > MOST_MIDPOINTS) {
        return from;
    }
    Guard *const middle = s->guard_stack + depth * guard_count(job);
    search->dense(s, search->h, R(theta), s->stage);
    set_point(s, s->t + theta * search->h, s->stage);
    job->switches(s->stage, s->p, (real *)middle);

    int go_deeper = depth == 0; /* the middle of an S lies on its chord */
    for (int64_t i = 0; i < guard_count(job); i++) {
        const double a = LANE(left[i].value, l);
        const double m = LANE(middle[i].value, l);
        const double b = LANE(right[i].value, l);
        const double scale = LANE(middle[i].scale, l);
        const double noise = job->rtol * scale;
        const int is_argument = i >= job->guards;
        const int crosses_back = a * m <= 0 && m * b < 0;
        if (is_argument) {
            go_deeper |= 2 * (fabs(m - a) + fabs(b - m)) > scale;
        } else if (!crosses_back) {
            go_deeper |= may_reach_zero(a, m, b, noise);
        } else if (fabs(m) > noise && beyond_tolerance(search, i, m)) {
            return theta;
        }
    }
    if (!go_deeper || depth == DEEPEST_BISECTION) {
        return NOWHERE;
    }
    const double found = bisect(search, from, theta, left, middle, depth + 1);
    return found != NOWHERE ? found : bisect(search, theta, to, middle, right, depth + 1);
}

/* Return the share of the step to take instead, so that it hides no crossing; or NOWHERE. */
static double hidden_crossing(State *s, int l, real h, DenseOutput dense)
{
    Search search = {.s = s, .lane = l, .h = h, .dense = dense};
    const double found = bisect(&search, 0, 1, s->guard, s->guard_end, 0);
    s->budget -= search.midpoints / MIDPOINTS_IN_A_STEP;
    return found;
}

/* Return the share of the step to take instead, so that it ends just past a switch and before the
   next; or 1. */
static inline double just_past_switch(double first, double second, double error)
{
    const double margin = error < NO_ERROR ? VERY_NEAR_AN_END : NEAR_AN_END;
    const double overshoot = 1 + margin / 4;
    if (first < margin) { /* the last step was cut for that one */
        first = second;
        second = NOWHERE;
    }
    if (second <= 1) {
        return fmin(first * overshoot, (first + second) / 2);
    }
    return first >= margin && first <= 1 - margin ? first * overshoot : 1;
}

/* Work out the rates and guards at the end of an Euler step of length h. */
static void euler_step(State *s, double h)
{
    EACH_BLOCK(b) {
        AT(s->y) = AT(s->x) + h * AT(s->f);
    }
    rates(s, s->t + h, s->y, s->f_end);
    guards_at(s, s->y, s->guard_end);
}

/* Stages beyond a jump can hold a step just short of it, again and again. If the jump is within
   a few tolerances, return the length of an Euler step that crosses it, with its end in y; or 0. */
static double hop_across(State *s, int l)
{
    const Job *job = s->job;
    double soonest = limit_of(s, l) - LANE(s->t, l);
    int64_t next = -1;
    for (int64_t i = 0; i < job->guards; i++) {
        const double until = -LANE(s->guard[i].value, l) / LANE(s->guard[i].slope, l);
        if (until > 0 && BEYOND_THE_JUMP * until < soonest) {
            soonest = until;
            next = i;
        }
    }
    if (next < 0) {
        return 0;
    }
    for (int64_t i = 0; i < job->n; i++) {
        if (!(soonest * fabs(LANE(s->f[i], l)) <= LONGEST_HOP * tolerance_of(s, l, i))) {
            return 0;
        }
    }
    /* A guard that loses half its speed on the way only tends to zero. */
    euler_step(s, SHORT_OF_THE_JUMP * soonest);
    if (!(LANE(s->guard_end[next].slope, l) / LANE(s->guard[next].slope, l) > 0.5)) {
        return 0;
    }
    euler_step(s, BEYOND_THE_JUMP * soonest);
    return isfinite(LANE(mean_square(s, s->f_end), l)) ? BEYOND_THE_JUMP * soonest : 0;
}
