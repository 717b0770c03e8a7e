/* A segment far shorter than accuracy needs, as between two samples, is crossed in one step of
   Kutta's rule of order 3 (1901), checked against the midpoint rule. That takes half the
   evaluations of Dormand and Prince's. */

enum {
    LONGEST_RK3_WAIT = 256 /* segments; a miss this seldom costs nothing to speak of */
};

static inline void rk3_step(State *s, real h)
{
    real *const x = s->x;
    real *const z = s->stage;
    real *const k1 = s->f;
    real *const k2 = s->k[1];
    real *const k3 = s->f_end;
    EACH_BLOCK(b) {
        AT(z) = AT(x) + 0.5 * h * AT(k1);
    }
    rates(s, s->t + 0.5 * h, z, k2);
    EACH_BLOCK(b) {
        AT(z) = AT(x) + h * (2.0 * AT(k2) - AT(k1));
    }
    rates(s, s->t + h, z, k3);
    EACH_BLOCK(b) {
        AT(s->error) = h * (1.0 / 6) * (AT(k1) - 2.0 * AT(k2) + AT(k3));
        AT(s->y) = AT(x) + (h * AT(k2) + AT(s->error));
    }
}

/* The parabola with the right start, slope and end. */
static void rk3_dense(State *s, real h, real theta, real *out)
{
    EACH_BLOCK(b) {
        const block tangent = h * AT(s->f);
        AT(out) = AT(s->x) + theta * (tangent + theta * (AT(s->y) - AT(s->x) - tangent));
    }
}

/* Mark the lanes whose usual step is over twice the segment, and whose wait is over. */
static inline int choose_rk3_lanes(State *s, real h)
{
    int any = 0;
    EACH_LANE(l) {
        Lane *const lane = s->lane + l;
        lane->stepping = 0;
        if (lane->active && !lane->stiff && LANE(s->h_next, l) > 2 * LANE(h, l)) {
            lane->stepping = lane->rk3_wait <= 0;
            lane->rk3_wait--;
        }
        any |= lane->stepping;
    }
    return any;
}

/* Return whether a lane's step stands. Each miss for its error doubles the wait for the next try.
 */
static inline int judge_rk3(Lane *lane, int l, real error, const Crossings *crossings)
{
    if (!(LANE(error, l) <= 1)) {
        lane->rk3_wait = lane->rk3_backoff;
        if (lane->rk3_backoff < LONGEST_RK3_WAIT) {
            lane->rk3_backoff *= 2;
        }
        return 0;
    }
    if (!is_smooth(crossings, l)) {
        return 0;
    }
    if (lane->rk3_backoff > 1) {
        lane->rk3_backoff--;
    }
    lane->active = 0;
    lane->rates_known = 0; /* k3 was taken beside the new state, not at it */
    return 1;
}

/* Finish the segment in the lanes where that works. Returns whether it did in all. */
static inline int try_rk3(State *s)
{
    Job *job = s->job;
    const real h = s->segment_end - s->t;
    if (job->method != AUTO || !choose_rk3_lanes(s, h)) {
        return 0;
    }
    rk3_step(s, h);
    const real error = mean_square(s, s->error);
    const Crossings crossings = find_crossings(s, h);

    int accepted[LANES] = {0};
    int all = 1;
    EACH_LANE(l) {
        if (s->lane[l].stepping) {
            accepted[l] = judge_rk3(s->lane + l, l, error, &crossings);
            job->steps[l]++;
            if (!accepted[l]) {
                job->rejected[l]++;
            }
        }
        all &= accepted[l];
    }
    record_step(s, accepted, h, rk3_dense);
    move_on(s, accepted);
    return all;
}
