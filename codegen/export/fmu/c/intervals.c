/* Interval arithmetic, as in graph/intervals.py, and the search for the next switch in time. */

typedef struct {
    double low, high;
} Interval;

#define BOUNDS(value) {value, value}
#define POINT(value) ((Interval)BOUNDS(value))
#define WHOLE_LINE ((Interval){-INFINITY, INFINITY})
#define NO_INTERVAL POINT(NAN)
#define HALF_TURN 3.14159265358979323846

/* The least interval that holds both, leaving out NaN. */
static inline Interval hull(Interval a, Interval b)
{
    return (Interval){fmin(fmin(a.low, a.high), fmin(b.low, b.high)),
                      fmax(fmax(a.low, a.high), fmax(b.low, b.high))};
}

static inline Interval corners(double (*f)(double, double), Interval x, Interval y)
{
    return hull((Interval){f(x.low, y.low), f(x.low, y.high)},
                (Interval){f(x.high, y.low), f(x.high, y.high)});
}

/* Whether it passes the point, or one a whole number of periods from it. */
static inline int passes(Interval x, double point, double period)
{
    return floor((x.low - point) / period) != floor((x.high - point) / period);
}

static inline Interval wave(double (*f)(double), Interval x, double crest)
{
    const Interval ends = hull(POINT(f(x.low)), POINT(f(x.high)));
    return (Interval){passes(x, crest + HALF_TURN, 2 * HALF_TURN) ? -1 : ends.low,
                      passes(x, crest, 2 * HALF_TURN) ? 1 : ends.high};
}

static inline double quotient(double a, double b)
{
    return a / b;
}

/* clang-format off */
#define OF_ONE(op, ...) static inline Interval i_##op(Interval x) { return __VA_ARGS__; }
#define OF_TWO(op, ...) static inline Interval i_##op(Interval x, Interval y) { return __VA_ARGS__; }
#define RISING(f) OF_ONE(f, (Interval){f(x.low), f(x.high)})
#define FALLING(f) OF_ONE(f, (Interval){f(x.high), f(x.low)})

RISING(exp) RISING(expm1) RISING(log) RISING(log1p) RISING(sqrt) RISING(sinh) RISING(tanh)
RISING(floor) RISING(asin) RISING(atan) RISING(asinh) RISING(acosh) RISING(atanh) RISING(erf)
FALLING(acos) FALLING(erfc)
OF_ONE(fixed, x)
OF_ONE(neg, (Interval){-x.high, -x.low})
OF_ONE(fabs, (Interval){r_max(r_max(x.low, -x.high), 0), r_max(-x.low, x.high)})
OF_ONE(cosh, (Interval){cosh(i_fabs(x).low), cosh(i_fabs(x).high)})
OF_ONE(sin, wave(sin, x, HALF_TURN / 2))
OF_ONE(cos, wave(cos, x, 0))
OF_ONE(tan, passes(x, HALF_TURN / 2, HALF_TURN) ? WHOLE_LINE : (Interval){tan(x.low), tan(x.high)})
OF_TWO(add, (Interval){x.low + y.low, x.high + y.high})
OF_TWO(sub, (Interval){x.low - y.high, x.high - y.low})
OF_TWO(mul, corners(r_gate, x, y)) /* a bound of zero times one of infinity is zero */
OF_TWO(gate, i_mul(x, y))
OF_ONE(square, i_mul(i_fabs(x), i_fabs(x)))
OF_TWO(div, y.low <= 0 && y.high >= 0 ? WHOLE_LINE : corners(quotient, x, y))
OF_TWO(min, (Interval){r_min(x.low, y.low), r_min(x.high, y.high)})
OF_TWO(max, (Interval){r_max(x.low, y.low), r_max(x.high, y.high)})
OF_TWO(pow, hull(corners(pow, x, y), corners(pow, POINT(r_min(r_max(0, x.low), x.high)), y)))
OF_TWO(atan2, x.low <= 0 && x.high >= 0 && y.low <= 0 ? (Interval){-HALF_TURN, HALF_TURN}
                                                      : corners(atan2, x, y))
    /* clang-format on */

    static inline Interval i_mod(Interval x, Interval y)
{
    const Interval periods = i_floor(i_div(x, y));
    if (periods.low != periods.high) {
        return hull(y, POINT(0));
    }
    return i_sub(x, i_mul(periods, y));
}

static inline Interval i_pick(Interval s, Interval above, Interval at, Interval below)
{
    const Interval sides = hull(s.high > 0 ? above : NO_INTERVAL, s.low < 0 ? below : NO_INTERVAL);
    return hull(sides, s.low <= 0 && s.high >= 0 ? at : NO_INTERVAL);
}

static inline Interval i_entry(Interval index, const Interval *values, int count)
{
    Interval found = NO_INTERVAL;
    const int last = (int)fmin(fmax(index.high, 0), count - 1);
    for (int i = (int)fmin(fmax(index.low, 0), count - 1); i <= last; i++) {
        found = hull(found, values[i]);
    }
    return found;
}

static inline double position_among(const Interval *points, int count, double a)
{
    int low = 0;
    for (int high = count - 1; high - low > 1;) {
        const int middle = (low + high) / 2;
        *(a < points[middle].low ? &high : &low) = middle;
    }
    const double found = low + (a - points[low].low) / (points[low + 1].low - points[low].low);
    return r_min(r_max(found, -OVERHANG), count - 1 + OVERHANG);
}

static inline Interval i_position(Interval a, const Interval *points, int count)
{
    return (Interval){position_among(points, count, a.low), position_among(points, count, a.high)};
}

/* A guard in time changes sign at a switch or, if it is periodic, passes a whole number. */
typedef struct {
    Interval (*bounds)(Interval time, const double *p);
    int is_periodic;
} TimeGuard;

enum {
    SWITCH_WIDTH = 4,     /* units of rounding, as in solver/time_switches.py */
    MOST_PIECES = 100000, /* in one search; it then stops where it has got to */
};

static inline int may_switch(TimeGuard guard, const double *p, double from, double to)
{
    const Interval x = guard.bounds((Interval){from, to}, p);
    if (x.low != x.low || x.high != x.high) {
        return x.low == x.low || x.high == x.high;
    }
    return guard.is_periodic ? floor(x.low) != floor(x.high) : sign_of(x.low) != sign_of(x.high);
}

/* Return the guard's first switch after `from`, or else `until`. Times are known to the rounding of
   `scale` at best. A piece is halved while it may hold a switch, and the next is twice as long. */
static double next_switch(TimeGuard guard, const double *p, double from, double until, double scale)
{
    double clear = from, length = until - from;
    for (int piece = 0; clear < until && (piece < MOST_PIECES || clear == from); piece++) {
        const double end = fmin(clear + length, until);
        if (!may_switch(guard, p, clear, end)) {
            clear = end;
            length *= 2;
        } else if (length > SWITCH_WIDTH * DBL_EPSILON * fmax(fabs(clear), scale)) {
            length /= 2;
        } else if (clear > from) {
            return end;
        } else { /* the last stop was at the start of a stretch that is all rounding */
            while (clear < until && may_switch(guard, p, clear, clear + length)) {
                clear += length;
                length *= 2;
            }
            break;
        }
    }
    return fmin(clear, until);
}
