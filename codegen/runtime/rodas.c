/* Rodas5P (Steinebach 2023): a Rosenbrock method of order 5(4), L-stable, with dense output. */

static const double GAMMA = 0.21193756319429014;
static const double STAGE[8][8] = {
    {0},
    {3.0},
    {2.849394379747939, 0.45842242204463923},
    {-6.954028509809101, 2.489845061869568, -10.358996098473584},
    {2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641},
    {-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
     0.030198172008377946},
    {-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
     0.030198172008377946, 1.0},
    {-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
     0.030198172008377946, 1.0, 1.0},
};
static const double COUPLING[8][8] = {
    {0},
    {-14.155112264123755},
    {-17.97296035885952, -2.859693295451294},
    {147.12150275711716, -1.41221402718213, 71.68940251302358},
    {165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306},
    {24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471},
    {30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662},
    {37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627},
};
static const double NODE[8] = {
    0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664,
    1.0, 1.0, 1.0,
};
static const double DRIFT[8] = {
    0.21193756319429014, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734,
    2.325825639765069, 0.0, 0.0, 0.0,
};
static const double DENSE[3][8] = {
    {25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493},
    {-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372},
    {11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722},
};

static void stiff_step(State *s, real h)
{
    const Job *j = s->job;
    real **const k = s->k;
    real *const right = s->error, *const drift = s->jacobian + j->entries;
    const real inverse = 1.0 / h;

    set_time(s, s->t);
    j->jacobian(s->x, s->p, s->jacobian);
    /* An infinite slope, as of sqrt at zero, is left out; error control covers for it. */
    for (long e = 0; e < j->entries + j->n; e += 4 / LANES) {
        block *const slope = (block *)(s->jacobian + e);
        *slope = (block)((mask)*slope & (mask)(*slope - *slope == 0.0));
    }
    factor(s, inverse / GAMMA);

#pragma GCC unroll 8
    for (int i = 0; i < 8; i++) {
        if (i > 0) {
            EACH_BLOCK {
                block sum = AT(s->x);
#pragma GCC unroll 8
                for (int m = 0; m < i; m++) sum += STAGE[i][m] * AT(k[m]);
                AT(s->stage) = sum;
            }
            rates(s, s->t + NODE[i] * h, s->stage, right);
        }
        EACH_BLOCK {
            block sum = {0};
#pragma GCC unroll 8
            for (int m = 0; m < i; m++) sum += COUPLING[i][m] * AT(k[m]);
            AT(right) = -(AT(i ? right : s->f) + inverse * sum + h * DRIFT[i] * AT(drift));
        }
        solve(s, right, k[i]);
    }
    EACH_BLOCK AT(s->y) = AT(s->stage) + AT(k[7]);
    /* A step that ends where the rates are not finite gets an error of NaN, and is rejected. */
    rates(s, s->t + h, s->y, s->f_end);
    EACH_BLOCK AT(s->error) = AT(k[7]) + (AT(s->f_end) - AT(s->f_end));
}

static void stiff_dense(State *s, real h, real theta, real *out)
{
    const real rest = 1.0 - theta;
    EACH_BLOCK {
        block bend = {0};
        for (int m = 0; m < 8; m++) {
            bend += (DENSE[0][m] + theta * (DENSE[1][m] + theta * DENSE[2][m])) * AT(s->k[m]);
        }
        AT(out) = AT(s->x) + theta * (AT(s->y) - AT(s->x) + rest * bend);
    }
}

/* A very stiff state is right at the ends of even a long step, but need not be in between. So the
   interpolant is put into the equations, and its defect is turned into an error like a stage. */
static real stiff_dense_error(State *s, real h)
{
    const double theta = 0.3;
    stiff_dense(s, h, R(theta), s->stage);
    rates(s, s->t + theta * h, s->stage, s->defect);
    EACH_BLOCK {
        block slope = AT(s->y) - AT(s->x);
        for (int m = 0; m < 8; m++) {
            const double bend = DENSE[0][m] + theta * (DENSE[1][m] + theta * DENSE[2][m]);
            const double turn = DENSE[1][m] + 2 * theta * DENSE[2][m];
            slope += ((1 - 2 * theta) * bend + theta * (1 - theta) * turn) * AT(s->k[m]);
        }
        AT(s->defect) -= slope / h;
    }
    solve(s, s->defect, s->stage);
    return mean_square(s, s->stage);
}
