/* The explicit pair of orders 5 and 4 of Dormand and Prince (1980), with its dense output of
   order 4. See Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, II.5-6. */

/* Take the step, and return its error. */
static real explicit_step(State *s, real h)
{
    real *const x = s->x;
    real *const z = s->stage;
    real *const k1 = s->f;
    real *const k2 = s->k[1];
    real *const k3 = s->k[2];
    real *const k4 = s->k[3];
    real *const k5 = s->k[4];
    real *const k6 = s->k[5];
    real *const k7 = s->f_end; /* also the first stage of the next step */

    EACH_BLOCK(b) {
        AT(z) = AT(x) + h * (0.2 * AT(k1));
    }
    rates(s, s->t + 0.2 * h, z, k2);
    EACH_BLOCK(b) {
        AT(z) = AT(x) + h * (3.0 / 40 * AT(k1) + 9.0 / 40 * AT(k2));
    }
    rates(s, s->t + 0.3 * h, z, k3);
    EACH_BLOCK(b) {
        AT(z) = AT(x) + h * (44.0 / 45 * AT(k1) - 56.0 / 15 * AT(k2) + 32.0 / 9 * AT(k3));
    }
    rates(s, s->t + 0.8 * h, z, k4);
    EACH_BLOCK(b) {
        const block slope = 19372.0 / 6561 * AT(k1) - 25360.0 / 2187 * AT(k2)
                            + 64448.0 / 6561 * AT(k3) - 212.0 / 729 * AT(k4);
        AT(z) = AT(x) + h * slope;
    }
    rates(s, s->t + 8.0 / 9 * h, z, k5);
    EACH_BLOCK(b) {
        const block slope = 9017.0 / 3168 * AT(k1) - 355.0 / 33 * AT(k2) + 46732.0 / 5247 * AT(k3)
                            + 49.0 / 176 * AT(k4) - 5103.0 / 18656 * AT(k5);
        AT(z) = AT(x) + h * slope;
    }
    rates(s, s->t + h, z, k6);
    EACH_BLOCK(b) {
        const block slope = 35.0 / 384 * AT(k1) + 500.0 / 1113 * AT(k3) + 125.0 / 192 * AT(k4)
                            - 2187.0 / 6784 * AT(k5) + 11.0 / 84 * AT(k6);
        AT(s->y) = AT(x) + h * slope;
    }
    rates(s, s->t + h, s->y, k7);
    EACH_BLOCK(b) {
        const block difference = 71.0 / 57600 * AT(k1) - 71.0 / 16695 * AT(k3)
                                 + 71.0 / 1920 * AT(k4) - 17253.0 / 339200 * AT(k5)
                                 + 22.0 / 525 * AT(k6) - 1.0 / 40 * AT(k7);
        AT(s->error) = h * difference;
    }
    return mean_square(s, s->error);
}

/* The last two stages share their time, so their difference quotient shows the fastest rate that
   is active. See Hairer and Wanner, Solving Ordinary Differential Equations II, IV.2. */
static void measure_stiffness(State *s, real h, const real *last_stage)
{
    block rates_apart = {0};
    block states_apart = {0};
    EACH_BLOCK(b) {
        const block weight = 1.0 / tolerance(s, b);
        const block df = (AT(s->f_end) - AT(last_stage)) * weight;
        const block dx = (AT(s->y) - AT(s->stage)) * weight;
        rates_apart += df * df;
        states_apart += dx * dx;
    }
    s->h_lambda = h * r_sqrt(total(rates_apart) / total(states_apart));
}

/* Hermite's cubic through the ends of the step, plus a quartic term that vanishes there. */
static void explicit_dense(State *s, real h, real theta, real *out)
{
    const real rest = 1.0 - theta;
    real **const k = s->k;
    EACH_BLOCK(b) {
        const block weighted =
            -12715105075.0 / 11282082432 * AT(s->f) + 87487479700.0 / 32700410799 * AT(k[2])
            - 10690763975.0 / 1880347072 * AT(k[3]) + 701980252875.0 / 199316789632 * AT(k[4])
            - 1453857185.0 / 822651844 * AT(k[5]) + 69997945.0 / 29380423 * AT(s->f_end);
        const block linear = AT(s->y) - AT(s->x);
        const block quadratic = h * AT(s->f) - linear;
        const block quartic = h * weighted;
        const block cubic = linear - h * AT(s->f_end) - quadratic + rest * quartic;
        AT(out) = AT(s->x) + theta * (linear + rest * (quadratic + theta * cubic));
    }
}
