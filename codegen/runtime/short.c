/* A segment far shorter than accuracy needs, as between two samples, is crossed in one step of
   Kutta's rule of order 3, checked against the midpoint rule. That takes half the evaluations. */

static void short_dense(State *s, real h, real theta, real *out)
{
    EACH_BLOCK {
        const block tangent = h * AT(s->f);
        AT(out) = AT(s->x) + theta * (tangent + theta * (AT(s->y) - AT(s->x) - tangent));
    }
}

/* Returns whether the segment is done. Each miss doubles the wait until the next try. */
static inline int short_step(State *s)
{
    Job *j = s->job;
    const real h = s->segment_end - s->t;
    int roomy = j->method == AUTO && !s->stiff;
    EACH_LANE roomy &= !s->active[l] || LANE(s->wanted, l) > 2 * LANE(h, l);
    if (!roomy || s->short_wait-- > 0) return 0;

    real *const x = s->x, *const z = s->stage, *const k1 = s->f, *const k2 = s->k[1], *const k3 = s->k[2];
    EACH_BLOCK AT(z) = AT(x) + 0.5 * h * AT(k1);
    rates(s, s->t + 0.5 * h, z, k2);
    EACH_BLOCK AT(z) = AT(x) + h * (2.0 * AT(k2) - AT(k1));
    rates(s, s->t + h, z, k3);
    EACH_BLOCK {
        AT(s->error) = h * (1.0 / 6) * (AT(k1) - 2.0 * AT(k2) + AT(k3));
        AT(s->y) = AT(x) + (h * AT(k2) + AT(s->error));
    }
    real second;
    const real squares = mean_square(s, s->error), crossing = first_crossing(s, h, &second);
    int good = 1, smooth = 1;
    EACH_LANE if (s->active[l]) good &= LANE(squares, l) <= 1, smooth &= LANE(crossing, l) > 1;
    j->steps++;
    if (!good || !smooth) {
        j->rejected++;
        if (!good) s->short_wait = s->short_patience, s->short_patience *= s->short_patience < 256 ? 2 : 1;
        return 0;
    }
    s->short_patience -= s->short_patience > 1;
    record_step(s, s->active, h, short_dense);
    real *const gap = s->gap;
    s->x = s->y, s->y = x, s->gap = s->new_gap, s->new_gap = gap;
    s->rates_known = 0;
    EACH_LANE s->active[l] = 0;
    return 1;
}
