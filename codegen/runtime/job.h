/* One integration: what Python asks for, and where the loop has got to. */
#include <float.h>
#include <stdlib.h>
#include <string.h>

typedef KERNEL((*Kernel));

enum { AUTO, EXPLICIT, STIFF };
enum { FINE, NOT_FINITE, STEP_TOO_SMALL, TOO_MANY_STEPS };

/* Mirrored field for field by _Job in integrate.py. */
typedef struct {
    Kernel prepare, hold, rates, observe, sample, drive, switches, jacobian, factor, solve;
    void (*hook)(double t, const double *reads, double *held, int commit);
    const long *order, *column, *first, *pivot, *end;
    long n, slots, entries, observed, gaps, held, held_at, reads, method, carried, drives, curved;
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

    long status[4], culprit[4];
    double failed_at[4], failed_value[4];
    long steps, rejected, stiff_steps, pivoted;
} Job;

typedef struct {
    Job *job;
    long blocks; /* in a vector of states */
    real *x, *y, *stage, *error, *defect, *atol, *f, *k[8], *p, *gap, *new_gap, *inner_gap, *scratch;
    real *jacobian, *lu, *coming; /* the carried states of the next sample */
    double *dense; /* the pivoted factors of each lane that needs them */
    long *swaps, *cursor;
    void *memory;

    real t, wanted;
    double segment_end, earliest, latest;
    long next_stop, next_sample, next_output[LANES];
    int active[LANES], cuts[LANES], failures[LANES], use_dense[LANES];
    int stiff, rates_known, gaps_known;
    long short_wait, short_patience;
    double stiffness; /* h times the fastest rate, as the last explicit step saw it */

    long tally, patience, window, segment_steps, crossings[LANES];
    double progress, explicit_rate, checkpoint[LANES], last_square[LANES];
} State;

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
