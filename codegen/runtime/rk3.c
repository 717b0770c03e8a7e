/* A segment far shorter than accuracy needs, as between two samples, is crossed in one step of
   Kutta's rule of order 3, checked against the midpoint rule. That takes half the evaluations. */

static void short_dense(State *s, real h, real theta, real *out)
{
    EACH_BLOCK {
        const block tangent = h * AT(s->f);
        AT(out) = AT(s->x) + theta * (tangent + theta * (AT(s->y) - AT(s->x) - tangent));
    }
}

enum { LONGEST_SHORT_WAIT = 256 }; /* segments; a miss this seldom costs nothing to speak of */

/* Finish the segment in the lanes where that works. Each miss doubles the wait for the next try.
   Returns whether every lane has finished it. */
static inline int short_step(State *s)
{
    Job *j = s->job;
    const real h = s->segment_end - s->t;
    int any = 0;
    if (j->method != AUTO) return 0;
    EACH_LANE {
        Lane *const lane = s->lane + l;
        const int roomy = lane->active && !lane->stiff && LANE(s->wanted, l) > 2 * LANE(h, l);
        lane->stepping = roomy && lane->short_wait-- <= 0;
        any |= lane->stepping;
    }
    if (!any) return 0;

    real *const x = s->x, *const z = s->stage;
    real *const k1 = s->f, *const k2 = s->k[1], *const k3 = s->f_end;
    EACH_BLOCK AT(z) = AT(x) + 0.5 * h * AT(k1);
    rates(s, s->t + 0.5 * h, z, k2);
    EACH_BLOCK AT(z) = AT(x) + h * (2.0 * AT(k2) - AT(k1));
    rates(s, s->t + h, z, k3);
    EACH_BLOCK {
        AT(s->error) = h * (1.0 / 6) * (AT(k1) - 2.0 * AT(k2) + AT(k3));
        AT(s->y) = AT(x) + (h * AT(k2) + AT(s->error));
    }
    const real squares = mean_square(s, s->error);
    const Crossings crossings = find_crossings(s, h);

    int accepted[LANES] = {0};
    EACH_LANE if (s->lane[l].stepping) {
        Lane *const lane = s->lane + l;
        j->steps[l]++;
        if (!(LANE(squares, l) <= 1)) {
            lane->short_wait = lane->short_patience;
            if (lane->short_patience < LONGEST_SHORT_WAIT) lane->short_patience *= 2;
        } else if (LANE(crossings.first, l) > 1 && LANE(crossings.pole, l) > 1
                   && LANE(crossings.doubt, l) == 0) {
            if (lane->short_patience > 1) lane->short_patience--;
            accepted[l] = 1;
            lane->active = 0;
            lane->rates_known = 0; /* k3 was taken beside the new state, not at it */
            continue;
        }
        j->rejected[l]++;
    }
    record_step(s, accepted, h, short_dense);
    move_on(s, accepted);
    int all = 1;
    EACH_LANE all &= accepted[l];
    return all;
}
