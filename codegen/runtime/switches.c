/* Finding the switches in the states that a step crosses. A switch lies where its gap is zero.

   The gaps at the two ends show a plain crossing. A gap may also cross and cross back, so the step
   is searched by bisection on its dense output whenever there is doubt: when a gap turns within
   reach of zero, or when a function in it, such as a sine, is given an argument that moves too far
   for the gap to be nearly a parabola. switch_search.py does the same for SciPy. */

enum {
    DEEPEST_LOOK = 40, /* halvings: a piece of 1e-12 of the step */
    MOST_LOOKS = 400,  /* in one step; it is shortened if it needs more */
    LONGEST_HOP = 20,  /* tolerances; it goes a hundredth beyond the jump, so it errs by 0.2 */
};
static const double NOWHERE = 2; /* as a share of the step */

typedef struct {
    real first, second; /* where two different switches are crossed, by the ends alone */
    real doubt;         /* not zero if the ends may hide more */
    real shy;           /* not zero if a gap heads for zero within the step, but stays short of it */
    real pole;          /* where a divisor first passes through zero */
} Crossings;

static inline real find_pole(State *s, real h)
{
    const Job *j = s->job;
    j->divide(s->y, s->p, s->divisor_end);
    mask differ = {0};
    for (long b = 0; 4 * b < j->divisors * LANES; b++) {
        differ |= (mask)AT(s->divisor) ^ (mask)AT(s->divisor_end);
    }
    const int same_signs = (differ[0] | differ[1] | differ[2] | differ[3]) >= 0;
    if (same_signs && s->signs_known) return R(NOWHERE);

    set_time(s, s->t);
    j->divide(s->x, s->p, s->divisor);
    set_time(s, s->t + h);
    real first = R(NOWHERE);
    for (long i = 0; i < j->divisors; i++) {
        const real a = s->divisor[i], b = s->divisor_end[i], at = a / (a - b);
        first = WHERE((a * b < R(0.0)) & (at < first), at, first);
    }
    s->signs_known = !ANY(first <= R(1.0));
    return first;
}

static ALWAYS_INLINE Crossings find_crossings(State *s, real h)
{
    const Job *j = s->job;
    Crossings found = {R(NOWHERE), R(NOWHERE), R(0.0), R(0.0), R(NOWHERE)};
    set_time(s, s->t + h);
    if (j->divisors) found.pole = find_pole(s, h);
    if (!j->gaps) return found;
    j->switches(s->y, s->p, (real *)s->guard_end);

    for (long i = 0; i < j->gaps; i++) {
        const Guard a = s->guard[i], b = s->guard_end[i];
        const real rise = b.value - a.value, change = r_fabs(rise), noise = j->rtol * a.scale;

        /* The gap is monotone while its slopes are near its chord's. Otherwise it leaves the chord
           by an eighth of `bend` if it is a parabola; half leaves room for higher terms. */
        const real bend = r_fabs(h * a.slope - rise) + r_fabs(h * b.slope - rise);
        const real product = a.value * b.value;
        if (ANY(bend > change)) {
            const real nearest = r_min(r_fabs(a.value), r_fabs(b.value));
            const real clearance = WHERE(product > R(0.0), nearest, R(0.0));
            const real heading = (a.value + h * a.slope) * a.value;
            const real turns = WHERE((bend > change) & (0.5 * bend > clearance + noise), R(1.0), R(0.0));
            found.doubt += turns;
            found.shy += WHERE((heading < R(0.0)) & (product > R(0.0)), turns, R(0.0));
        }

        /* Two nearly equal sides that trade places within the tolerance are no event. */
        if (!ANY((product <= R(0.0)) & (change > noise))) continue;
        const real at = WHERE((product <= R(0.0)) & (change > noise), r_fabs(a.value) / change,
                              R(NOWHERE));
        const real later = WHERE(at > found.first, at, found.first);
        const real apart = r_fabs(at - found.first);
        found.second = WHERE((later < found.second) & (apart > R(1e-9)), later, found.second);
        found.first = WHERE(at < found.first, at, found.first);
    }
    for (long i = j->gaps; i < j->gaps + j->watched; i++) {
        const Guard a = s->guard[i], b = s->guard_end[i];
        const real move = r_fabs(b.value - a.value) + h * r_fabs(b.slope - a.slope);
        found.doubt = WHERE((2.0 * move > a.scale) | (2.0 * move > b.scale), R(1.0), found.doubt);
    }
    return found;
}

/* The search through one lane's step. */
typedef struct {
    State *s;
    int lane;
    real h;
    Dense dense;
    long looks;
} Search;

/* Whether gap i, which has `value` at s->stage, is further from zero than atol could move it. One
   direction is enough: the gap of a state on its bound jumps in the other. */
static int beyond_tolerance(const Search *search, long i, double value)
{
    State *const s = search->s;
    const Job *j = s->job;
    Guard *const moved = s->guards_within + (DEEPEST_LOOK + 1) * (j->gaps + j->watched);
    for (int direction = -1; direction <= 1; direction += 2) {
        /* Uneven weights, so that a difference of two states moves too. */
        for (long m = 0; m < j->n; m++) {
            s->defect[m] = s->stage[m] + direction * (1 - m % 5 * 0.45) * s->atol[m];
        }
        j->switches(s->defect, s->p, (real *)moved);
        if (fabs(value) > fabs(LANE(moved[i].value, search->lane) - value)) return 1;
    }
    return 0;
}

/* Return a place between `from` and `to` at which a gap has another sign than at both, or NOWHERE.
   If the looks are used up, return how far the step is known to be clear. */
static double look(Search *search, double from, double to, const Guard *left, const Guard *right,
                   int depth)
{
    State *const s = search->s;
    const Job *j = s->job;
    const int l = search->lane;
    const double theta = (from + to) / 2;
    if (++search->looks > MOST_LOOKS) return from;
    Guard *const middle = s->guards_within + depth * (j->gaps + j->watched);
    search->dense(s, search->h, R(theta), s->stage);
    set_time(s, s->t + theta * search->h);
    j->switches(s->stage, s->p, (real *)middle);

    int doubt = depth == 0; /* the middle of an S lies on its chord */
    for (long i = 0; i < j->gaps + j->watched; i++) {
        const double a = LANE(left[i].value, l), b = LANE(right[i].value, l);
        const double m = LANE(middle[i].value, l), scale = LANE(middle[i].scale, l);
        if (i >= j->gaps) {
            doubt |= 2 * (fabs(m - a) + fabs(b - m)) > scale;
            continue;
        }
        const double noise = j->rtol * scale;
        if (a * m <= 0 && m * b < 0) {
            if (fabs(m) > noise && beyond_tolerance(search, i, m)) return theta;
            continue;
        }
        /* A parabola turns if it leaves its chord by a quarter of the rise. A V reaches zero if it
           leaves its chord by as much as it is clear of zero. Both tests have room. */
        const double bend = fabs(m - (a + b) / 2);
        const double room = a * b > 0 ? fmin(fabs(m), fmin(fabs(a), fabs(b))) : fabs(b - a) / 2;
        doubt |= 4 * bend > room + noise;
    }
    if (!doubt || depth == DEEPEST_LOOK) return NOWHERE;
    const double found = look(search, from, theta, left, middle, depth + 1);
    return found != NOWHERE ? found : look(search, theta, to, middle, right, depth + 1);
}

/* Return the share of the step to take instead, so that it hides no crossing; or NOWHERE. */
static double hidden_crossing(State *s, int l, real h, Dense dense)
{
    Search search = {s, l, h, dense, 0};
    const double found = look(&search, 0, 1, s->guard, s->guard_end, 0);
    s->budget -= search.looks / 4;
    return found;
}

/* The share of the step to take instead, so that it ends just past a switch and before the next;
   or 1. A step whose error says nothing may be very long, so it is placed more closely. */
static inline double cut(double first, double second, double square)
{
    const double near = square < 1e-8 ? 1e-6 : 0.02, past = 1 + near / 4;
    if (first < near) { /* the last step was cut for that one */
        first = second;
        second = NOWHERE;
    }
    if (second <= 1) return fmin(first * past, (first + second) / 2);
    return first >= near && first <= 1 - near ? first * past : 1;
}

/* Work out the rates and guards at the end of an Euler step of length h. */
static void euler_step(State *s, double h)
{
    EACH_BLOCK AT(s->y) = AT(s->x) + h * AT(s->f);
    rates(s, s->t + h, s->y, s->f_end);
    s->job->switches(s->y, s->p, (real *)s->guard_end);
}

/* Stages beyond a jump can hold a step just short of it, again and again. If the jump is within
   a few tolerances, return the length of an Euler step that crosses it, with its end in y; or 0. */
static double hop_across(State *s, int l)
{
    const Job *j = s->job;
    double soonest = s->segment_end - LANE(s->t, l);
    long next = -1;
    for (long i = 0; i < j->gaps; i++) {
        const double until = -LANE(s->guard[i].value, l) / LANE(s->guard[i].slope, l);
        if (until > 0 && 1.01 * until < soonest) {
            soonest = until;
            next = i;
        }
    }
    if (next < 0) return 0;
    for (long i = 0; i < j->n; i++) {
        const double allowed = LANE(s->atol[i], l) + j->rtol * fabs(LANE(s->x[i], l));
        if (!(soonest * fabs(LANE(s->f[i], l)) <= LONGEST_HOP * allowed)) return 0;
    }
    euler_step(s, 0.99 * soonest); /* a gap that slows down on the way only tends to zero */
    if (!(LANE(s->guard_end[next].slope, l) / LANE(s->guard[next].slope, l) > 0.5)) return 0;
    euler_step(s, 1.01 * soonest);
    return isfinite(LANE(mean_square(s, s->f_end), l)) ? 1.01 * soonest : 0;
}
