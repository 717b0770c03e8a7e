/* One integration: what Python asks for, and where the loop has got to. */
#include <float.h>
#include <stdlib.h>
#include <string.h>

typedef KERNEL((*Kernel));

enum { AUTO, EXPLICIT, STIFF };
enum { FINE, NOT_FINITE, STEP_TOO_SMALL, TOO_MANY_STEPS };

/* Mirrored field for field by _Job in job.py. */
typedef struct {
    Kernel prepare, hold, rates, observe, sample, drive, switches, divide, jacobian, factor, solve;
    void (*hook)(double t, const double *reads, double *held, int commit);
    const long *order, *column, *first, *pivot, *end;
    long n, slots, entries, observed, gaps, watched, divisors;
    long held, held_at, reads, method, carried, drives;
    double stiff_cost; /* of a stiff step, in explicit steps */

    long signals;
    const long *signal_slot, *signal_length, *signal_holds;
    const double **signal_times, **signal_values;
    const real *signal_factor;
    long stops, outputs;
    const double *stop_times, *output_times;
    double start, finish, dt, time_scale, rtol;
    long frozen, most_steps;
    const double *x0, *p0, *atol;
    const real *update; /* a column for each drive: one sample's change of the carried states */
    double *table; /* by lane, output time, then state or observed value */
    double *last_x; /* by lane: the states, carried ones too, at which it failed */

    long status[4], culprit[4], recorded[4];
    double failed_at[4];
    long steps[4], rejected[4], stiff_steps[4], pivoted[4];
} Job;

/* What one run decides for itself. Lanes share the arithmetic and the ends of segments, but no
   decision, so a run gives the same bits whatever its neighbours are. */
typedef struct {
    int active;      /* it has not failed, nor reached the end of the segment */
    int stepping;    /* it takes part in the step that is being tried */
    int rates_known; /* f belongs to x */
    int may_grow;    /* its matrix had a pivot of the sign that a fast growing mode gives */
    int use_dense;   /* this step's matrix needed row swaps */

    /* The control of the step size, in step.c. */
    int cuts;           /* times that this step was shortened for a switch */
    int failures;       /* times that it was rejected for its error */
    int both_tried;     /* the other method has failed at this step too */
    double last_square; /* the error of the last accepted step */
    double last_step;   /* and its length */

    /* The choice of method, in method.c. */
    int stiff;
    long tally, patience; /* signs of stiffness so far, and how many start a trial */
    long window, windows; /* steps in the current measurement, and measurements in a row */
    double progress;      /* the time covered in the current measurement */
    long trials;          /* of the stiff method, since it last won clearly */
    double explicit_pace; /* the time that an explicit step last covered */
    double stiff_pace;    /* the same for as much work, in the last window */
    long last_segment_steps;

    long short_wait, short_patience; /* segments until the next short step, and after a miss */

    /* The watch on whether the run will ever end, in loop.c. */
    long segment_steps, crossings;
    double checkpoint;
} Lane;

/* What the kernel `switches` gives for each gap, and then for each watched argument. */
typedef struct {
    real value, slope;
    real scale; /* rtol times this is noise in a gap; half of it is a large move in an argument */
} Guard;

typedef struct {
    Job *job;
    Lane lane[LANES];
    void *memory;
    long blocks; /* in a vector of states */

    /* Each state vector is followed in memory by its rates, where `switches` looks for them. */
    real *x, *f;         /* at the start of the step */
    real *y, *f_end;     /* at its end */
    real *stage;         /* within it */
    real *k[8];          /* the stages' slopes */
    real *error;         /* of the step's end */
    real *defect;        /* of its dense output */
    real *atol;
    real *fastest;       /* the direction of the fastest mode, as far as it is known */
    real *p, *scratch;
    real *coming;        /* the carried states of the next sample */
    Guard *guard, *guard_end, *guards_within;
    real *divisor, *divisor_end; /* the first are worked out only when a sign has changed */
    int signs_known;             /* the first have the signs that hold at x */

    real *jacobian, *lu;
    double *dense; /* the pivoted factors of each lane that needs them */
    long *swaps;

    real t, wanted; /* the time, and the length of the next step */
    real stiffness; /* h times the fastest rate, as the last explicit step saw it */
    double segment_end, earliest, latest; /* the equations see a time between the last two */
    long *cursor; /* the next breakpoint of each signal */
    long next_stop, next_sample;
    long budget; /* steps until Python gets its turn */
} State;

typedef void (*Dense)(State *s, real h, real theta, real *out);

#define ALWAYS_INLINE inline __attribute__((always_inline))
#define EACH_LANE for (int l = 0; l < LANES; l++)
#define EACH_BLOCK for (long b = 0, blocks = s->blocks; b < blocks; b++)
#define AT(vector) (((block *)(vector))[b])

/* Keep time inside the segment, so that a jump at either end is seen from the right side. */
static inline void set_time(State *s, real t)
{
    s->p[0] = r_min(r_max(t, R(s->earliest)), R(s->latest));
}

static inline void rates(State *s, real t, const real *x, real *f)
{
    set_time(s, t);
    s->job->rates(x, s->p, f);
}

static inline real total(block v)
{
#if LANES == 1
    return (v[0] + v[1]) + (v[2] + v[3]);
#else
    return v;
#endif
}

static inline block tolerance(const State *s, long b)
{
    const mask x = (mask)AT(s->x) & 0x7fffffffffffffff, y = (mask)AT(s->y) & 0x7fffffffffffffff;
    const mask larger = (mask)((block)x > (block)y);
    return AT(s->atol) + s->job->rtol * (block)((x & larger) | (y & ~larger));
}

/* The mean square of v in units of the tolerance; NaN if the new state is not finite. */
static inline real mean_square(const State *s, const real *v)
{
    block sum = {0};
    EACH_BLOCK {
        const block e = AT(v) / tolerance(s, b);
        sum += e * e + (AT(s->y) - AT(s->y));
    }
    return total(sum) / (double)(s->job->n ? s->job->n : 1);
}

/* Times closer than this are one instant. */
static inline double instant(const Job *j, double t)
{
    const double size = fabs(t) > j->time_scale ? fabs(t) : j->time_scale;
    return 64 * DBL_EPSILON * size;
}
