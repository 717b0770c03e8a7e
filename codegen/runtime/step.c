/* Trying one step in every lane: error control, switches, output, and the choice of method. */

/* Times closer than this are one instant. */
static inline double instant(const Job *j, double t)
{
    const double size = fabs(t) > j->time_scale ? fabs(t) : j->time_scale;
    return 64 * DBL_EPSILON * size;
}

static void give_up(State *s, int l, int status, long culprit, double value)
{
    Job *j = s->job;
    j->status[l] = status;
    j->culprit[l] = culprit;
    j->failed_at[l] = LANE(s->t, l);
    j->failed_value[l] = value;
    s->active[l] = 0;
}

static void fail(State *s, int l, int status)
{
    const Job *j = s->job;
    /* Of the rates lost first, blame the state nearest to zero; or else the largest error. */
    const real *const trail[] = {s->f, s->k[0], s->k[1], s->k[2], s->k[3], s->k[4], s->k[5], s->y};
    long culprit = -1;
    for (int m = 0; m < 8 && culprit < 0; m++) {
        double least = INFINITY;
        for (long i = j->n - 1; i >= 0; i--) {
            const double size = fabs(LANE(s->x[i], l));
            if (!isfinite(LANE(trail[m][i], l)) && !(size > least)) least = size, culprit = i;
        }
    }
    if (culprit >= 0) status = NOT_FINITE;
    double worst = -1;
    for (long i = 0; i < j->n && status != NOT_FINITE; i++) {
        const double allowed = LANE(s->atol[i], l) + j->rtol * fabs(LANE(s->x[i], l));
        const double error = fabs(LANE(s->error[i], l)) / allowed;
        if (!(error <= worst)) worst = error, culprit = i;
    }
    give_up(s, l, status, culprit, LANE(s->x[culprit], l));
}

static void record(State *s, const int *lanes, real t, const real *x)
{
    const Job *j = s->job;
    s->p[0] = t;
    j->observe(x, s->p, s->scratch);
    EACH_LANE if (lanes[l]) {
        double *row = j->table + (l * j->outputs + s->next_output[l]++) * (j->n + j->observed);
        for (long i = 0; i < j->n; i++) *row++ = LANE(x[i], l);
        for (long i = 0; i < j->observed; i++) *row++ = LANE(s->scratch[i], l);
    }
}

typedef void (*Dense)(State *s, real h, real theta, real *out);

/* An output at the very end of a segment waits for the next, so it shows the new held values. */
static void record_step(State *s, const int *accepted, real h, Dense dense)
{
    const Job *j = s->job;
    const double last = s->segment_end - instant(j, s->segment_end);
    for (;;) {
        int due[LANES], any = 0;
        real t = s->t;
        EACH_LANE {
            const double next = s->next_output[l] < j->outputs
                ? j->output_times[s->next_output[l]] : INFINITY;
            any |= due[l] = accepted[l] && next < last && next <= LANE(s->t, l) + LANE(h, l);
            if (due[l] && next > LANE(t, l)) LANE(t, l) = next;
        }
        if (!any) return;
        dense(s, h, (t - s->t) / h, s->stage);
        record(s, due, t, s->stage);
    }
}

/* Where in the step each lane first crosses a switch, from 0 to 1, or 2 if it crosses none;
   and where it next crosses another. */
static real first_crossing(State *s, real h, real *second)
{
    const Job *j = s->job;
    real first = *second = R(2.0);
    if (!j->gaps) return first;
    if (!s->gaps_known) {
        set_time(s, s->t);
        j->switches(s->x, s->p, s->gap);
        s->gaps_known = 1;
    }
    set_time(s, s->t + h);
    j->switches(s->y, s->p, s->new_gap);
    for (long i = 0; i < j->gaps; i += 2) {
        const real before = s->gap[i], after = s->new_gap[i], change = r_fabs(before - after);
        /* Two nearly equal sides that trade places within the tolerance are no event. */
        const real at = WHERE((before * after <= R(0.0)) & (change > j->rtol * s->gap[i + 1]),
                              r_fabs(before) / change, R(2.0));
        const real later = WHERE(at > first, at, first);
        *second = WHERE((later < *second) & (r_fabs(at - first) > R(1e-9)), later, *second);
        first = WHERE(at < first, at, first);
    }
    return first;
}

/* Not zero if a gap bends so much within the step that its ends may hide two crossings. */
static real swings(State *s, real h, Dense dense)
{
    const Job *j = s->job;
    real found = R(0.0);
    for (double theta = 0.29; theta < 1; theta += 0.38) { /* one point would miss an S shape */
        dense(s, h, R(theta), s->stage);
        set_time(s, s->t + theta * h);
        j->switches(s->stage, s->p, s->inner_gap);
        for (long i = 0; i < j->gaps; i += 2) {
            const real before = s->gap[i], after = s->new_gap[i];
            const real chord = before + theta * (after - before);
            const real bend = r_fabs(s->inner_gap[i] - chord);
            real room = 0.2 * r_max(r_fabs(before), r_fabs(after));
            room = WHERE(before * after > R(0.0), r_min(room, 0.4 * r_fabs(chord)), room);
            found = WHERE(bend > r_max(room, 1e3 * j->rtol * s->gap[i + 1]), R(1.0), found);
        }
    }
    return found;
}

/* The share of the step to take instead, so that it ends just past a switch and before the next;
   or 1. A step whose error says nothing may be very long, so it is placed more closely. */
static inline double cut(double first, double second, double square)
{
    const double near = square < 1e-8 ? 1e-6 : 0.02, past = 1 + near / 4;
    if (first < near) first = second, second = 2; /* the last step was cut for that one */
    if (second <= 1) return fmin(first * past, (first + second) / 2);
    return first >= near && first <= 1 - near ? first * past : 1;
}

/* The factor on the step: error ** -0.17 times the last error ** 0.04, which damps the swings
   at the edge of stability. The bits of a float are near enough to its logarithm. */
static inline double growth(double square, double last_square)
{
    const int one = 0x3f7a3bea;
    union { float value; int bits; } now = {(float)(square + 1e-30)}, last = {(float)last_square};
    now.bits = one + (one - now.bits) / 12 + (last.bits - one) / 50;
    return 0.9 * now.value;
}

/* Try the stiff method when stability holds the explicit one back, or a segment drags on, and
   keep it while it covers more time for the same work. A failed trial doubles the wait. */
static void choose_method(State *s, double advance, int watched)
{
    const Job *j = s->job;
    s->progress += advance;
    s->window++;
    if (!s->stiff) {
        if (watched) {
            s->tally = s->stiffness > 2.5 || s->segment_steps > 200 ? s->tally + 1 : s->tally * 3 / 4;
        }
        if (s->window == 64) s->progress /= 2, s->window /= 2;
        if (s->tally < s->patience) return;
        s->explicit_rate = s->progress / s->window;
        s->stiff = 1;
    } else {
        if (s->window < 40) return;
        if (s->progress / (s->window * j->stiff_cost) < s->explicit_rate) {
            s->patience *= 2;
            s->stiff = 0;
        } else if (++s->tally % 32 == 0) { /* the stiffness may have gone, so look again */
            s->patience = 4;
            s->stiff = 0;
        }
        s->progress = 0, s->window = 0;
        if (s->stiff) return;
        s->wanted = r_min(s->wanted, R(s->explicit_rate));
    }
    s->tally = 0, s->progress = 0, s->window = 0;
}

static void try_step(State *s)
{
    Job *j = s->job;
    real h = s->wanted;
    int ends[LANES], accepted[LANES], lanes = 0, all = 1;
    EACH_LANE {
        const double left = s->segment_end - LANE(s->t, l), pieces = left / LANE(h, l);
        ends[l] = pieces <= (s->cuts[l] ? 1 : 1.05);
        if (!s->active[l]) continue;
        /* Equal steps to the end of the segment leave no sliver. */
        if (ends[l]) LANE(h, l) = left;
        else if (pieces < 8 && !s->cuts[l]) LANE(h, l) = left / (int)(pieces + 0.95);
    }

    const int watch = j->method == AUTO && !s->stiff && s->segment_steps % 4 == 1;
    if (s->stiff) stiff_step(s, h);
    else explicit_step(s, h, watch);
    real squares = mean_square(s, s->error), second;
    const real crossing = first_crossing(s, h, &second);
    const Dense dense = s->stiff ? stiff_dense : explicit_dense;
    const real swinging = j->curved ? swings(s, h, dense) : R(0.0);
    int shown = 0;
    EACH_LANE if (s->stiff && s->active[l] && s->next_output[l] < j->outputs) {
        shown |= j->output_times[s->next_output[l]] < LANE(s->t, l) + 0.9999 * LANE(h, l);
    }
    if (shown) squares = r_max(squares, stiff_dense_error(s, h));
    j->steps++;
    j->stiff_steps += s->stiff;

    double advance = 0;
    EACH_LANE {
        accepted[l] = 0;
        if (!s->active[l]) { all = 0; continue; }
        const double step = LANE(h, l), at = LANE(crossing, l);
        /* The estimate assumes smoothness, and reads too low across a kink. */
        const double square = LANE(squares, l) * (at <= 1 ? 400 : 1);
        double ratio = square < 1e30 ? growth(square, square > 1 ? 0.2 : s->last_square[l] + 1e-4) : 0;
        ratio = ratio < 0.2 ? 0.2 : ratio > 8 ? 8 : ratio;
        lanes++;
        double share = at <= 1 ? cut(at, LANE(second, l), LANE(squares, l)) : 1;
        if (LANE(swinging, l) != 0 && share == 1) share = 0.4;
        if (j->curved && ratio > 2) ratio = 2;
        s->crossings[l] += at <= 1;
        if (share < 1 && s->cuts[l] < 12 && step > 1e3 * instant(j, LANE(s->t, l))) {
            s->cuts[l]++;
            LANE(s->wanted, l) = step * share;
        } else if (square <= 1) {
            accepted[l] = 1;
            advance += step;
            if (s->failures[l] && ratio > 1) ratio = 1;
            if (at <= 1 && ratio < 1) ratio = 1;
            /* A step that the segment cut short says nothing against a longer one. */
            if (ratio < 8 || step * ratio > LANE(s->wanted, l)) LANE(s->wanted, l) = step * ratio;
            s->cuts[l] = s->failures[l] = 0;
            s->last_square[l] = square;
            continue;
        } else {
            LANE(s->wanted, l) = step * ratio;
            if (step * ratio < 2 * DBL_EPSILON * fabs(LANE(s->t, l)) || ++s->failures[l] > 200) {
                fail(s, l, STEP_TOO_SMALL);
            }
        }
        j->rejected++;
        all = 0;
    }
    record_step(s, accepted, h, dense);

    if (s->stiff) rates(s, s->t + h, s->y, s->k[6]);
    real **const now[] = {&s->x, &s->f, &s->gap}, **const next[] = {&s->y, &s->k[6], &s->new_gap};
    real keep = R(0.0);
    EACH_LANE LANE(keep, l) = accepted[l];
    for (int m = 0; m < 3; m++) {
        real *const old = *now[m], *const new = *next[m];
        if (all) *now[m] = new, *next[m] = old;
        else for (long i = 0; LANES > 1 && i < (m < 2 ? j->n : j->gaps); i++) {
            old[i] = WHERE(keep != R(0.0), new[i], old[i]);
        }
    }
    EACH_LANE if (accepted[l]) {
        LANE(s->t, l) = ends[l] ? s->segment_end : LANE(s->t, l) + LANE(h, l);
        s->active[l] = !ends[l];
    }
    if (j->method == AUTO) choose_method(s, advance / lanes, watch);
}
