/* Where an integration has got to. What it is asked to do is the Job, from solver/layout.py.

   A `real` holds one number for each lane, and a lane is one run. Vectors of states are padded to
   whole blocks, so that one loop serves four states of one run, or one state of every lane.

   HYBRID is 1 for a model with dead time, events or algebraic unknowns. Any other gets a build in
   which the compiler drops all of that. */
#include <float.h>
#include <stdlib.h>
#include <string.h>

#define ALWAYS_INLINE inline __attribute__((always_inline))
#define EACH_LANE(l) for (int l = 0; l < LANES; l++)
#define EACH_BLOCK(b) for (int64_t b = 0, blocks = s->blocks; b < blocks; b++)
#define AT(vector) (((block *)(vector))[b])

enum {
    RODAS_STAGES = 8,
    BEND_TERMS = 3,   /* of its dense output */
    HIGH_STAGES = 12, /* of the explicit method of order 8, which has the most */
};

typedef enum {
    ORDER_5,
    ORDER_8,
    RODAS,
} Stepper;

/* A lane's choice between the two explicit methods, in order.c. */
typedef struct {
    int is_high;     /* order 8 is in use */
    int64_t steps;   /* in the current window */
    int64_t stops;   /* how many of those met an output or the end of a segment */
    double progress; /* the time that they covered */
    double low_pace; /* in the last window of order 5 */
    int64_t windows; /* since the order was changed */
    int64_t wait;    /* windows of order 5 before a trial */
} Order;

/* What one run decides for itself. Lanes share the arithmetic and the ends of segments, but no
   decision, so a run gives the same bits whatever its neighbours are. */
typedef struct {
    int active;      /* it has not failed, nor reached the end of the segment */
    int stepping;    /* it takes part in the step that is being tried */
    int rates_known; /* f belongs to x */

    /* What the factorisation in lu.c found in this step. */
    int use_dense; /* the matrix needed row swaps */
    int may_grow;  /* a pivot had the sign that a fast growing mode gives */

    /* The control of the step size, in step.c. */
    int cuts;          /* times that this step was shortened for a switch or a pole */
    int rejections;    /* times that it was rejected for its error */
    int both_tried;    /* the other method has failed at this step too */
    double last_error; /* of the last accepted step, as a mean square */
    double last_step;  /* the length of that step */

    /* The choice of method, in method.c. A pace is the time covered by a unit of work. */
    int stiff;                  /* the method in use */
    int64_t votes;              /* recent signs of stiffness */
    int64_t votes_needed;       /* to start a trial of the stiff method */
    int64_t trials;             /* of the stiff method, since it last won clearly */
    int64_t windows;            /* finished in this trial */
    int64_t window_steps;       /* in the current window */
    double window_progress;     /* the time that those covered */
    double explicit_pace;       /* before this trial */
    double stiff_pace;          /* in the last window */
    int64_t last_segment_steps; /* the steps that the last segment took */

    Order order;

    /* The step of order three, in rk3.c. */
    int64_t rk3_wait;    /* segments until it is tried again */
    int64_t rk3_backoff; /* that wait after its next miss */

    /* The watch on whether the run will ever end, in loop.c. */
    int64_t segment_steps; /* taken in this segment */
    int64_t crossings;     /* of switches, since the last look */
    double last_look;      /* the time then */

    /* Algebraic unknowns, in unknowns.c. */
    int branch;       /* the sign of the determinant of their Jacobian, or 0 if it is not known */
    int64_t unsolved; /* one more than the unknown to blame, if a try of this step found none */

    /* Events, in events.c. */
    int64_t last_fired; /* one more than its index */
    int64_t crowded;    /* stops in a row that came with next to no time between them */
    double last_stop;   /* the time of the latest */
    double *log;        /* the time and the index of each event that fired */
    int64_t logged;
    int64_t log_capacity;
} Lane;

/* One run's past, for its delays: a ring of pieces, whose indices only ever rise. See history.c. */
typedef struct {
    double *pieces;
    int64_t capacity; /* a power of two */
    int64_t first;    /* the oldest piece that is still needed */
    int64_t end;      /* the piece of the step that is being tried */
    int has_trial;    /* whether that one may be read yet */
    int rough;        /* the order of a break that may lie at its start; NO_BREAK if none can */
    double shortest;  /* of the dead times */
    double longest;
} History;

/* One delay of one run. */
typedef struct {
    double length;      /* zero if it is not in use */
    double peak;        /* the largest size of its source so far */
    int64_t cursor;     /* the piece that was read last */
    int64_t next_break; /* the first piece whose start has not come out of the delay yet */
} Line;

/* What the kernel `switches` gives for each guard, and then for each argument within the guards. */
typedef struct {
    real value;
    real slope; /* in time, along the run */
    real scale; /* rtol times this is noise in a guard; half of it is a large move in an argument */
} Guard;

enum {
    REALS_IN_A_GUARD = sizeof(Guard) / sizeof(real)
};

typedef struct {
    Job *job;
    Lane lane[LANES];
    void *allocated; /* holds this struct */
    void *memory;    /* holds every vector of reals below */
    int64_t blocks;  /* in a vector of states */
    int64_t budget;  /* steps until Python gets its turn */

    /* The step. Each state vector is followed in memory by its rates, where the kernel `switches`
       looks for them. */
    real t;               /* the time at its start */
    real h_next;          /* the length that it is meant to have */
    real *x;              /* the states at its start */
    real *f;              /* their rates */
    real *y;              /* the states at its end */
    real *f_end;          /* their rates */
    real *stage;          /* the states at a place within it */
    real *k[HIGH_STAGES]; /* what each stage contributes */
    real *error;          /* the estimate for its end */
    real *defect;         /* of the dense output in the equations */
    real *atol;           /* by state */
    real *p;              /* the kernels' slots; see Slots in solver/layout.py */
    real *scratch;        /* for a kernel's results, or a row of the LU */

    /* Switches and poles. */
    Guard *guard;           /* at the start of the step */
    Guard *guard_end;       /* at its end */
    Guard *guard_stack;     /* at the midpoint of each depth of the bisection */
    real *divisor;          /* at the start; worked out again only if a sign may have changed */
    real *divisor_end;      /* at the end */
    int divisor_signs_hold; /* `divisor` has the signs that hold at x */

    /* The stiff method. */
    real *jacobian;         /* in the pattern of the LU, and then the rates' slopes in time */
    real *bend[BEND_TERMS]; /* how its dense output leaves the chord, by powers of theta */
    real *lu;               /* the sparse factors, with each pivot inverted */
    double *dense;          /* the pivoted factors, for each lane that needs them */
    int64_t *swaps;         /* their row swaps */
    real h_lambda;          /* h times the fastest rate, as the last explicit step saw it */
    real *eigenvector;      /* of the fastest mode, as far as the power method knows it */

    /* The segment: the time until the next breakpoint, switch in time, or sample. */
    double segment_end;
    double earliest;     /* the least time that the equations may see */
    double latest;       /* and the most */
    int64_t *cursor;     /* the index of each signal's next breakpoint */
    int64_t next_stop;   /* the index of the next switch in time */
    int64_t next_sample; /* the count of samples so far */
    real *next_carried;  /* the controller's states at that sample */

    /* What follows is for HYBRID alone. */
    real until; /* where a lane's steps must end: with the segment, or where a break comes out */
    real reach; /* where the step that was tried ends, if an event cuts it short */
    History history[LANES];
    Line *lines;         /* by lane, then by delay */
    real *sources;       /* at each node of the step: each delay's source, and its size */
    real *readings;      /* at each node: what came out of each delay */
    real *solution;      /* the unknowns at x */
    real *solution_end;  /* and at y */
    real *guess;         /* where Newton's method starts */
    real *residuals;     /* what the kernel of that name gives */
    real *couplings;     /* likewise */
    double *newton;      /* each lane's work in Newton's method */
    int64_t *pivots;     /* and its row swaps */
    Guard *guard_before; /* the triggers before the events of this instant */
    real *returning;     /* by trigger: an event has sent it back, and it has not got there yet */
    real *truth;         /* by event: whether its condition holds */
    real *was_true;      /* and whether it did when it was last looked at */
    real *due;           /* and whether it fires in this round */
} State;

/* Gives the states at the share `theta` of a step of length h that has just been tried. */
typedef void (*DenseOutput)(State *s, real h, real theta, real *out);

static inline int64_t guard_count(const Job *job)
{
    return job->guards + job->arguments;
}

/* Keep time inside the segment, so that a jump at either end is seen from the right side. */
static inline void set_time(State *s, real t)
{
    s->p[TIME] = r_min(r_max(t, R(s->earliest)), R(s->latest));
}

/* What Python calls. An FMU keeps these to itself, so that several can be linked together. */
#ifndef ENTRY
#define ENTRY
#endif
ENTRY State *begin(Job *job);
ENTRY int advance(State *s, int64_t budget);
ENTRY void release(State *s);
ENTRY int64_t copy_log(State *s, int l, double *out);
ENTRY int64_t copy_truths(State *s, int l, double *out);
ENTRY int64_t copy_history(State *s, int l, double *out);

static void read_history(State *s, real t);
static void solve_unknowns(State *s, const real *x, const real *guess);
static void differentiate_unknowns(State *s, const real *x);

/* Put into p all that the kernels need beside x: the time, delayed values and unknowns. */
static inline void set_point(State *s, real t, const real *x)
{
    set_time(s, t);
    if (HYBRID && s->job->delays) {
        read_history(s, t);
    }
    if (HYBRID && s->job->unknowns) {
        solve_unknowns(s, x, s->solution);
    }
}

static inline void rates(State *s, real t, const real *x, real *f)
{
    set_point(s, t, x);
    s->job->rates(x, s->p, f);
}

/* Work out the guards with their slopes, at a point that is set and whose rates follow x. */
static inline void guards_at(State *s, const real *x, Guard *out)
{
    if (HYBRID && s->job->unknowns) {
        differentiate_unknowns(s, x);
    }
    s->job->switches(x, s->p, (real *)out);
}

/* The time that a lane's step must not pass. */
static inline double limit_of(const State *s, int l)
{
    return HYBRID ? LANE(s->until, l) : s->segment_end;
}

/* Copy the stages' addresses, so that the compiler need not load them again after each store. */
static ALWAYS_INLINE void copy_stages(const State *s, real **k, int count)
{
#pragma GCC unroll 12
    for (int i = 0; i < count; i++) {
        k[i] = s->k[i];
    }
}

/* Copy `from` to `to` in the lanes where `chosen` is not zero. */
static inline void blend(real chosen, const real *from, real *to, int64_t count)
{
    for (int64_t i = 0; i < count; i++) {
        to[i] = WHERE(chosen != R(0.0), from[i], to[i]);
    }
}

/* Finish a sum over blocks, for each lane. */
static inline real total(block v)
{
#if LANES == 1
    return (v[0] + v[1]) + (v[2] + v[3]);
#else
    return v;
#endif
}

/* Zero where v is finite, and NaN elsewhere. */
#define NAN_UNLESS_FINITE(v) ((v) - (v))

/* atol + rtol max(|x|, |y|), for block b. */
static inline block tolerance(const State *s, int64_t b)
{
    const mask x = (mask)AT(s->x) & INT64_MAX; /* without the sign bit */
    const mask y = (mask)AT(s->y) & INT64_MAX;
    const mask x_is_larger = (mask)((block)x > (block)y);
    return AT(s->atol) + s->job->rtol * (block)((x & x_is_larger) | (y & ~x_is_larger));
}

/* atol + rtol |x|, for state i of lane l. */
static inline double tolerance_of(const State *s, int l, int64_t i)
{
    return LANE(s->atol[i], l) + s->job->rtol * fabs(LANE(s->x[i], l));
}

/* The mean square of v in units of the tolerance; NaN if the new state is not finite. */
static inline real mean_square(const State *s, const real *v)
{
    block sum = {0};
    EACH_BLOCK(b) {
        const block scaled = AT(v) / tolerance(s, b);
        sum += scaled * scaled + NAN_UNLESS_FINITE(AT(s->y));
    }
    return total(sum) / (double)(s->job->n ? s->job->n : 1);
}

/* Times closer than this to t are one instant. */
static inline double instant(const Job *job, double t)
{
    const double size = fabs(t) > job->time_scale ? fabs(t) : job->time_scale;
    return ROUNDINGS_IN_AN_INSTANT * DBL_EPSILON * size;
}
