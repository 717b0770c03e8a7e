/* Algebraic unknowns. They are solved for wherever a kernel is about to run, so both steppers see
   an ordinary differential equation, and outputs satisfy the algebraic ones to rounding. This is
   the state space form of Hairer and Wanner, Solving Ordinary Differential Equations II, VI.1.

   Newton's method is damped by the natural monotonicity test of Deuflhard, Newton Methods for
   Nonlinear Problems, 3.3. solver/newton.py does the same for SciPy.

   The kernel `residuals` gives the residuals, the sizes of their terms, their Jacobian in the
   unknowns, and the divisors that hold an unknown. */

/* One lane's iteration. */
typedef struct {
    double *base;  /* the last point that was accepted */
    double *step;  /* from there, to be subtracted */
    double *spare; /* for another solution with the same factors */
    double *lu;
    double *poles; /* the divisors at the base */
    int64_t *swaps;
    double damping; /* zero until there is a base */
    int running;
} Newton;

static inline int64_t newton_size(const Job *job)
{
    return job->unknowns * (3 + job->unknowns) + job->poles;
}

static Newton newton_of(State *s, int l)
{
    const int64_t m = s->job->unknowns;
    double *const work = s->newton + l * newton_size(s->job);
    return (Newton){
        .base = work,
        .step = work + m,
        .spare = work + 2 * m,
        .lu = work + 3 * m,
        .poles = work + (3 + m) * m,
        .swaps = s->pivots + l * m,
        .running = 1,
    };
}

/* Factor a lane's Jacobian, and return the sign of its determinant. */
static int factor_residuals(State *s, int l, const Newton *newton)
{
    const int64_t m = s->job->unknowns;
    for (int64_t e = 0; e < m * m; e++) {
        newton->lu[e] = LANE(s->residuals[2 * m + e], l);
    }
    eliminate(newton->lu, m, newton->swaps);
    int sign = 1;
    for (int64_t k = 0; k < m; k++) {
        const double pivot = newton->lu[k * m + k];
        sign *= (newton->swaps[k] == k ? 1 : -1) * ((pivot > 0) - (pivot < 0));
    }
    return sign;
}

static void newton_step(State *s, int l, const Newton *newton, double *step)
{
    for (int64_t i = 0; i < s->job->unknowns; i++) {
        step[i] = LANE(s->residuals[i], l);
    }
    substitute(newton->lu, s->job->unknowns, newton->swaps, step, 1);
}

static int is_all_rounding(const State *s, int l)
{
    const int64_t m = s->job->unknowns;
    for (int64_t i = 0; i < m; i++) {
        const double size = LANE(s->residuals[m + i], l);
        if (!(fabs(LANE(s->residuals[i], l)) <= RESIDUAL_ROUNDING * size && size < INFINITY)) {
            return 0;
        }
    }
    return 1;
}

static int has_passed_a_pole(const State *s, int l, const Newton *newton)
{
    const int64_t m = s->job->unknowns;
    for (int64_t i = 0; i < s->job->poles; i++) {
        if (newton->poles[i] * LANE(s->residuals[(2 + m) * m + i], l) < 0) {
            return 1;
        }
    }
    return 0;
}

/* Whether some residual no longer depends on any unknown, as beyond the end of a table. */
static int is_flat(const State *s, int l)
{
    const int64_t m = s->job->unknowns;
    for (int64_t i = 0; i < m; i++) {
        int moves = 0;
        for (int64_t j = 0; j < m; j++) {
            moves |= LANE(s->residuals[(2 + i) * m + j], l) != 0;
        }
        if (!moves) {
            return 1;
        }
    }
    return 0;
}

/* Whether the point just tried is nearer to the solution than the base. */
static int is_better(State *s, int l, const Newton *newton)
{
    const int64_t m = s->job->unknowns;
    newton_step(s, l, newton, newton->spare);
    double before = 0;
    double after = 0;
    for (int64_t i = 0; i < m; i++) {
        const double scale = fabs(newton->base[i]) + fabs(newton->step[i]);
        if (scale > 0) {
            before += fabs(newton->step[i]) / scale;
            after += fabs(newton->spare[i]) / scale;
        }
        after += NAN_UNLESS_FINITE(newton->spare[i]);
    }
    return after < before;
}

static inline double unknown_tolerance(const State *s, int l, int64_t i, double value)
{
    const Job *job = s->job;
    return LANE(job->atol[job->n + job->carried + i], l) + job->rtol * fabs(value);
}

/* A search that has gone on for long, as at a double root, is held to the run's tolerance only. */
static int has_converged(const State *s, int l, const Newton *newton, int is_slow)
{
    for (int64_t i = 0; i < s->job->unknowns; i++) {
        const double lax = SLOW_NEWTON_SHARE * unknown_tolerance(s, l, i, newton->base[i]);
        if (!(fabs(newton->step[i]) <= (is_slow ? lax : NEWTON_STEP * fabs(newton->base[i])))) {
            return 0;
        }
    }
    return 1;
}

/* Make the point just tried the base. Returns 0 if no step leads away from it. */
static int take_as_base(State *s, int l, Newton *newton)
{
    const int64_t m = s->job->unknowns;
    factor_residuals(s, l, newton);
    newton_step(s, l, newton, newton->step);
    int is_finite = 1;
    for (int64_t i = 0; i < m; i++) {
        newton->base[i] = LANE(s->p[s->job->unknowns_at + i], l);
        is_finite &= isfinite(newton->step[i]) && isfinite(newton->lu[i * m + i]);
    }
    for (int64_t i = 0; i < s->job->poles; i++) {
        newton->poles[i] = LANE(s->residuals[(2 + m) * m + i], l);
    }
    return is_finite;
}

/* Judge the point just tried in one lane, and put the next one in its place. */
static void iterate(State *s, int l, Newton *newton, int round)
{
    const int64_t m = s->job->unknowns;
    real *const z = s->p + s->job->unknowns_at;
    const int has_leapt = newton->damping > 0 && has_passed_a_pole(s, l, newton);
    if (!has_leapt && is_all_rounding(s, l)) {
        newton->running = 0;
        return;
    }
    if (has_leapt || (newton->damping > 0 && (is_flat(s, l) || !is_better(s, l, newton)))) {
        newton->damping /= 2;
    } else if (take_as_base(s, l, newton)) {
        newton->damping = newton->damping > 0 ? fmin(DAMPING_RECOVERY * newton->damping, 1) : 1;
    } else { /* on a pole, or where the Jacobian is singular, as q |q| is at zero */
        newton->damping = 0;
        for (int64_t i = 0; i < m; i++) {
            const double size = newton->base[i] == 0 ? 1 : fabs(newton->base[i]);
            LANE(z[i], l) += NEWTON_NUDGE * size / (double)(1 + i);
        }
        return;
    }
    newton->running = !has_converged(s, l, newton, round > SLOW_NEWTON);
    for (int64_t i = 0; i < m; i++) {
        LANE(z[i], l) = newton->base[i] - newton->damping * newton->step[i];
    }
}

static int64_t worst_residual(const State *s, int l)
{
    const int64_t m = s->job->unknowns;
    int64_t worst = 0;
    double largest = 0;
    for (int64_t i = 0; i < m && largest == largest; i++) {
        const double residual = fabs(LANE(s->residuals[i], l));
        const double share = residual == 0 ? 0 : residual / LANE(s->residuals[m + i], l);
        if (!(share <= largest)) {
            largest = share;
            worst = i;
        }
    }
    return worst;
}

/* Put the unknowns into p, or NaN in the lanes where none are found from `guess`. */
static void solve_unknowns(State *s, const real *x, const real *guess)
{
    const Job *job = s->job;
    real *const z = s->p + job->unknowns_at;
    real lost = R(0.0);
    for (int64_t i = 0; i < job->n; i++) {
        lost += NAN_UNLESS_FINITE(x[i]);
    }
    for (int64_t i = 0; i < job->unknowns; i++) {
        z[i] = guess[i] + lost;
    }
    Newton newton[LANES];
    EACH_LANE(l) {
        newton[l] = newton_of(s, l);
        newton[l].running = job->status[l] == FINE && LANE(lost, l) == 0;
    }
    int any = 1;
    for (int round = 0; any && round < MOST_NEWTON_ROUNDS; round++) {
        job->residuals(x, s->p, s->residuals);
        any = 0;
        EACH_LANE(l) {
            if (newton[l].running) {
                iterate(s, l, newton + l, round);
                any |= newton[l].running;
            }
        }
    }
    EACH_LANE(l) {
        if (!newton[l].running) {
            continue;
        }
        if (s->lane[l].stepping) {
            s->lane[l].unsolved = 1 + worst_residual(s, l);
        }
        for (int64_t i = 0; i < job->unknowns; i++) {
            LANE(z[i], l) = NAN;
        }
    }
}

/* Put their slopes in the states and in time into p, by the implicit function theorem. The kernel
   `couplings` gives those of the residuals, negated. */
static void differentiate_unknowns(State *s, const real *x)
{
    const Job *job = s->job;
    const int64_t m = job->unknowns;
    real *const slopes = s->p + job->unknown_slopes_at;
    job->residuals(x, s->p, s->residuals);
    job->couplings(x, s->p, s->couplings);
    memcpy(slopes, s->couplings, m * job->coupled * sizeof(real));
    EACH_LANE(l) {
        const Newton newton = newton_of(s, l);
        factor_residuals(s, l, &newton);
        for (int64_t j = 0; j < job->coupled; j++) {
            substitute(newton.lu, m, newton.swaps, (double *)(slopes + j * m) + l, LANES);
        }
    }
}

static int branch_at(State *s, int l)
{
    const Newton newton = newton_of(s, l);
    return factor_residuals(s, l, &newton);
}

/* Put the unknowns at the share theta of a step into `out`. */
static void unknowns_at(State *s, real h, real theta, DenseOutput dense, real *out)
{
    dense(s, h, theta, s->stage);
    set_point(s, s->t + theta * h, s->stage);
    memcpy(out, s->p + s->job->unknowns_at, s->job->unknowns * sizeof(real));
}

/* Return 0 if the unknowns keep to one branch up to the share theta of a step, and otherwise
   infinity. On one branch, a short enough step has its middle near its chord, and solving at its
   start from the values at its end leads back. */
static real branch_error(State *s, real h, real theta, DenseOutput dense)
{
    const Job *job = s->job;
    real *const middle = s->guess;
    const real *const back = s->p + job->unknowns_at;
    unknowns_at(s, h, theta / 2, dense, middle);
    unknowns_at(s, h, theta, dense, s->solution_end);
    set_time(s, s->t);
    if (job->delays) {
        read_history(s, s->t);
    }
    solve_unknowns(s, s->x, s->solution_end);
    real error = R(0.0);
    EACH_LANE(l) {
        for (int64_t i = 0; i < job->unknowns && s->lane[l].stepping; i++) {
            const double start = LANE(s->solution[i], l);
            const double move = LANE(s->solution_end[i], l) - start;
            const double slack = unknown_tolerance(s, l, i, start);
            const double bend = fabs(LANE(middle[i], l) - start - move / 2);
            const int leads_back = fabs(LANE(back[i], l) - start) <= WAY_BACK * fabs(move) + slack;
            if (leads_back && bend <= MOST_BEND * fabs(move) + SMALL_BEND * fabs(start) + slack) {
                continue;
            }
            LANE(error, l) = INFINITY;
            if (!s->lane[l].unsolved && isfinite(move)) {
                s->lane[l].unsolved = 1 + i;
            }
        }
    }
    return error;
}

/* Guess number `attempt`: the last solution, then ever further from it in size and of either sign.
 */
static void choose_guess(State *s, int attempt)
{
    const Job *job = s->job;
    const int distance = (attempt + 2) / 4;
    const double factor = pow(GUESS_RATIO, attempt % 4 < 2 ? -distance : distance);
    for (int64_t i = 0; i < job->unknowns; i++) {
        s->guess[i] = s->solution[i];
        if (attempt > 0) {
            const real size = WHERE(s->solution[i] == R(0.0), R(1.0), s->solution[i]);
            s->guess[i] = r_max(size * (attempt % 2 ? -factor : factor), R(job->lowest[i]));
            s->guess[i] = r_min(s->guess[i], R(job->highest[i]));
        }
    }
}

static int is_within_bounds(const State *s, int l)
{
    const Job *job = s->job;
    for (int64_t i = 0; i < job->unknowns; i++) {
        const double z = LANE(s->p[job->unknowns_at + i], l);
        const double slack = unknown_tolerance(s, l, i, z);
        if (!(z >= job->lowest[i] - slack && z <= job->highest[i] + slack)) {
            return 0;
        }
    }
    return 1;
}

/* Find the unknowns at x in the chosen lanes, at the start or after a jump. A solution within the
   bounds and on the old branch is best. Failing that, any will do, but at the start of a run. */
static void find_solution(State *s, real chosen)
{
    const Job *job = s->job;
    const real *const z = s->p + job->unknowns_at;
    int merit[LANES] = {0}; /* 1 if solved, 2 if within the bounds too, 3 if also on the branch */
    int branch[LANES] = {0};
    real waiting = chosen;
    for (int attempt = 0; attempt < MOST_GUESSES && ANY(waiting != R(0.0)); attempt++) {
        choose_guess(s, attempt);
        solve_unknowns(s, s->x, s->guess);
        real better = R(0.0);
        EACH_LANE(l) {
            if (LANE(waiting, l) == 0 || !isfinite(LANE(z[0], l))) {
                continue;
            }
            const int sign = branch_at(s, l);
            const int found = !is_within_bounds(s, l) ? 1 : sign * s->lane[l].branch < 0 ? 2 : 3;
            if (found > merit[l]) {
                merit[l] = found;
                branch[l] = sign;
                LANE(better, l) = 1;
            }
            LANE(waiting, l) = merit[l] < 3;
        }
        blend(better, z, s->solution_end, job->unknowns);
    }
    EACH_LANE(l) {
        const int is_start = LANE(s->t, l) == job->start;
        if (LANE(chosen, l) != 0 && merit[l] < (is_start ? 2 : 1)) {
            give_up(s, l, NO_SOLUTION, job->n + job->carried + worst_residual(s, l));
            LANE(chosen, l) = 0;
        } else if (LANE(chosen, l) != 0) {
            s->lane[l].branch = branch[l];
        }
    }
    blend(chosen, s->solution_end, s->solution, job->unknowns);
}
