/* The explicit pair of Dormand and Prince, orders 5 and 4, with its dense output of order 4. */

static void explicit_step(State *s, real h, int watch)
{
    real *const x = s->x, *const z = s->stage, *const y = s->y, *const k1 = s->f;
    real *const k2 = s->k[1], *const k3 = s->k[2], *const k4 = s->k[3];
    real *const k5 = s->k[4], *const k6 = s->k[5], *const k7 = s->f_end;

    EACH_BLOCK AT(z) = AT(x) + h * (0.2 * AT(k1));
    rates(s, s->t + 0.2 * h, z, k2);
    EACH_BLOCK AT(z) = AT(x) + h * (3.0 / 40 * AT(k1) + 9.0 / 40 * AT(k2));
    rates(s, s->t + 0.3 * h, z, k3);
    EACH_BLOCK AT(z) = AT(x) + h * (44.0 / 45 * AT(k1) - 56.0 / 15 * AT(k2) + 32.0 / 9 * AT(k3));
    rates(s, s->t + 0.8 * h, z, k4);
    EACH_BLOCK AT(z) = AT(x) + h * (19372.0 / 6561 * AT(k1) - 25360.0 / 2187 * AT(k2)
                                    + 64448.0 / 6561 * AT(k3) - 212.0 / 729 * AT(k4));
    rates(s, s->t + 8.0 / 9 * h, z, k5);
    EACH_BLOCK AT(z) = AT(x) + h * (9017.0 / 3168 * AT(k1) - 355.0 / 33 * AT(k2)
                                    + 46732.0 / 5247 * AT(k3) + 49.0 / 176 * AT(k4)
                                    - 5103.0 / 18656 * AT(k5));
    rates(s, s->t + h, z, k6);
    EACH_BLOCK AT(y) = AT(x) + h * (35.0 / 384 * AT(k1) + 500.0 / 1113 * AT(k3)
                                    + 125.0 / 192 * AT(k4) - 2187.0 / 6784 * AT(k5)
                                    + 11.0 / 84 * AT(k6));
    rates(s, s->t + h, y, k7);
    EACH_BLOCK AT(s->error) = h * (71.0 / 57600 * AT(k1) - 71.0 / 16695 * AT(k3)
                                   + 71.0 / 1920 * AT(k4) - 17253.0 / 339200 * AT(k5)
                                   + 22.0 / 525 * AT(k6) - 1.0 / 40 * AT(k7));
    if (!watch) return;

    /* The last two stages share their time, so their quotient shows the fastest active rate. */
    block rise = {0}, run = {0};
    EACH_BLOCK {
        const block weight = 1.0 / tolerance(s, b);
        const block df = (AT(k7) - AT(k6)) * weight, dx = (AT(y) - AT(z)) * weight;
        rise += df * df;
        run += dx * dx;
    }
    s->stiffness = h * r_sqrt(total(rise) / total(run));
}

static void explicit_dense(State *s, real h, real theta, real *out)
{
    const real rest = 1.0 - theta;
    real **const k = s->k;
    EACH_BLOCK {
        const block rise = AT(s->y) - AT(s->x), bend = h * AT(s->f) - rise;
        const block quartic = h * (-12715105075.0 / 11282082432 * AT(s->f)
                                   + 87487479700.0 / 32700410799 * AT(k[2])
                                   - 10690763975.0 / 1880347072 * AT(k[3])
                                   + 701980252875.0 / 199316789632 * AT(k[4])
                                   - 1453857185.0 / 822651844 * AT(k[5])
                                   + 69997945.0 / 29380423 * AT(s->f_end));
        const block cubic = rise - h * AT(s->f_end) - bend + rest * quartic;
        AT(out) = AT(s->x) + theta * (rise + rest * (bend + theta * cubic));
    }
}
