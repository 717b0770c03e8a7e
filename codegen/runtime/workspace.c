/* Making and freeing the State of a job. */

void release(State *s)
{
    if (!s) {
        return;
    }
    free(s->memory);
    free(s->dense);
    free(s->swaps);
    free(s->cursor);
    free(s->lines);
    free(s->newton);
    free(s->pivots);
    EACH_LANE(l) {
        free(s->history[l].pieces);
        free(s->lane[l].log);
    }
    free(s->allocated);
}

/* The first address after this one at which a block is aligned. */
static uintptr_t aligned(const void *address)
{
    return ((uintptr_t)address / sizeof(block) + 1) * sizeof(block);
}

/* Hand out the next `count` reals of the workspace, rounded up to whole blocks. */
static real *take(uintptr_t *next, int64_t count)
{
    real *const taken = (real *)*next;
    *next += (count + BLOCK - 1) / BLOCK * BLOCK * sizeof(real);
    return taken;
}

/* Lay the workspace out from the address `next` on, and return where it ends. */
static uintptr_t lay_out(State *s, uintptr_t next)
{
    const Job *job = s->job;
    const int64_t guard_size = REALS_IN_A_GUARD * guard_count(job);
    s->x = take(&next, job->n);
    s->f = take(&next, job->n);
    s->y = take(&next, job->n);
    s->f_end = take(&next, job->n);
    s->stage = take(&next, job->n);
    for (int m = 0; m < HIGH_STAGES; m++) {
        s->k[m] = take(&next, job->n);
    }
    for (int power = 0; power < BEND_TERMS; power++) {
        s->bend[power] = take(&next, job->n);
    }
    s->error = take(&next, job->n);
    s->defect = take(&next, job->n);
    s->atol = take(&next, job->n);
    s->eigenvector = take(&next, job->n);
    s->guard = (Guard *)take(&next, guard_size);
    s->guard_end = (Guard *)take(&next, guard_size);
    s->guard_stack = (Guard *)take(&next, guard_size * (DEEPEST_BISECTION + 2));
    s->divisor = take(&next, job->divisors);
    s->divisor_end = take(&next, job->divisors);
    s->jacobian = take(&next, job->entries + job->n + BLOCK); /* df/dt is read in whole blocks */
    s->lu = take(&next, job->entries);
    s->next_carried = take(&next, job->carried);
    s->p = take(&next, job->slots);
    s->scratch = take(&next, job->n + job->observed + job->held + job->reads + job->drives);
    if (HYBRID) {
        const int64_t m = job->unknowns;
        s->sources = take(&next, 2 * NODES * job->delays);
        s->readings = take(&next, NODES * job->delays);
        s->solution = take(&next, m);
        s->solution_end = take(&next, m);
        s->guess = take(&next, m);
        s->residuals = take(&next, (2 + m) * m + job->poles);
        s->couplings = take(&next, m * job->coupled);
        s->guard_before = (Guard *)take(&next, REALS_IN_A_GUARD * job->triggers);
        s->returning = take(&next, job->triggers);
        s->truth = take(&next, job->events);
        s->was_true = take(&next, job->events);
        s->due = take(&next, job->events);
    }
    return next;
}

/* Returns 0 if there is no memory. */
static int begin_hybrid(State *s)
{
    const Job *job = s->job;
    s->lines = calloc(LANES * job->delays + 1, sizeof *s->lines);
    s->newton = malloc((LANES * newton_size(job) + 1) * sizeof *s->newton);
    s->pivots = malloc((LANES * job->unknowns + 1) * sizeof *s->pivots);
    int has_memory = s->lines && s->newton && s->pivots;
    EACH_LANE(l) {
        has_memory = has_memory && begin_history(s, l);
    }
    memcpy(s->solution, s->p + job->unknowns_at, job->unknowns * sizeof(real));
    for (int64_t e = 0; e < job->events; e++) {
        s->was_true[e] = R(job->was_true[e]);
    }
    return has_memory;
}

/* Return the state at the start of the job, or null if there is no memory for it. */
State *begin(Job *job)
{
    void *const allocated = calloc(sizeof(State) + sizeof(block), 1);
    if (!allocated) {
        return 0;
    }
    State *const s = (State *)aligned(allocated); /* Windows' ABI takes its vectors to be */
    s->allocated = allocated;
    s->job = job;
    s->blocks = (job->n * LANES + WIDTH - 1) / WIDTH;
    s->memory = calloc(lay_out(s, 0) + sizeof(block), 1);
    /* One more of each, since a size of zero may give null. */
    s->dense = malloc((LANES * job->n * job->n + 1) * sizeof *s->dense);
    s->swaps = malloc((LANES * job->n + 1) * sizeof *s->swaps);
    s->cursor = calloc(job->signals + 1, sizeof *s->cursor);
    if (!s->memory || !s->dense || !s->swaps || !s->cursor) {
        release(s);
        return 0;
    }
    lay_out(s, aligned(s->memory));

    EACH_BLOCK(b) {
        AT(s->atol) = (block){0} + 1; /* so that the padding divides by no zero */
    }
    memcpy(s->atol, job->atol, job->n * sizeof(real));
    memcpy(s->x, job->x0, job->n * sizeof(real));
    memcpy(s->p, job->p0, job->slots * sizeof(real));
    memcpy(s->next_carried, s->p + job->carried_at, job->carried * sizeof(real));
    job->prepare(s->x, s->p, s->p);
    s->segment_end = job->start;
    EACH_LANE(l) {
        s->lane[l].stiff = job->method == STIFF;
        s->lane[l].votes_needed = LEAST_VOTES;
        s->lane[l].rk3_backoff = 1;
    }
    if (HYBRID && !begin_hybrid(s)) {
        release(s);
        return 0;
    }
    return s;
}
