/* A plant whose states the importer moves. The runtime solves for the unknowns, and fires the
 * events. */
#if MODEL_EXCHANGE

static const double END_OF_TIME = 1e15; /* as far as switches in time are looked for */

static Outcome handle_events(Instance *m, bool *have_changed, double *next_time)
{
    State *const s = m->core->s;
    m->core->event_time = s->t;
    s->earliest = s->latest = s->t + instant(s->job, s->t);
    const double stop = next_stop(s, END_OF_TIME);
    *next_time = stop < END_OF_TIME ? stop : INFINITY;
    for (int i = 0; i < CONTINUOUS; i++) {
        s->x[i] = within_walls(i, s->x[i]);
    }
    if (HYBRID) {
        if (any_has_crossed(s, 0, s->guard)) {
            watch_for_pile_up(s, 0, 1);
        }
        restart(s, 1, program.events);
    }
    /* Some importers restart their solver only if told so, and it may have passed over a pulse. */
    *have_changed = true;
    show_states(m);
    accept_point(m);
    m->is_stale = true;
    return explain(m, FAILED);
}

/* Add the Jacobian's entries in the rows from `first` up to `end`, times the tangent, to `sums`. A
   tangent of zero is skipped, since the slope beside it may be infinite. */
static void add_slopes(Core *core, int first, int end, double *sums)
{
    for (int e = 0; e < SLOPES; e++) {
        const double tangent = core->tangent[slope_column[e]];
        if (slope_row[e] >= first && slope_row[e] < end && tangent != 0) {
            sums[slope_row[e] - first] += core->slopes[e] * tangent;
        }
    }
}

/* Carry the tangent of the knowns on to all else. That of the unknowns keeps the residuals zero. */
static void differentiate(Core *core)
{
    State *const s = core->s;
    if (!core->has_slopes) {
        kernel_slopes(s->x, s->p, core->slopes);
        core->has_slopes = true;
    }
    if (UNKNOWNS > 0) {
        double moves[UNKNOWNS + 1] = {0};
        const Newton newton = newton_of(s, 0);
        add_slopes(core, FIRST_UNKNOWN, FIRST_OUTPUT, moves);
        program.residuals(s->x, s->p, s->residuals);
        factor_residuals(s, 0, &newton);
        substitute(newton.lu, UNKNOWNS, newton.swaps, moves, 1);
        for (int i = 0; i < UNKNOWNS; i++) {
            core->tangent[FIRST_UNKNOWN + i] = -moves[i];
        }
    }
    add_slopes(core, FIRST_OUTPUT, FIRST_INDICATOR, core->tangent + FIRST_OUTPUT);
}

#endif
