/* Rodas5P, a Rosenbrock method of order 5(4) that is L-stable and has a dense output. See
   Steinebach, BIT Numerical Mathematics 63 (2023). With J the Jacobian in the states, stage i
   solves

       (I / (gamma h) - J) k_i = f(t + node_i h, x + sum a_im k_m) + sum C_im k_m / h + h d_i df/dt.

   The last stage is the error estimate. H gives the dense output. */

/* clang-format off */
static const double RODAS_GAMMA = 0.21193756319429014;
static const double RODAS_A[8][8] = {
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
static const double RODAS_C[8][8] = {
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
static const double RODAS_NODE[8] = {
    0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664,
    1.0, 1.0, 1.0,
};
static const double RODAS_D[8] = {
    0.21193756319429014, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734,
    2.325825639765069, 0.0, 0.0, 0.0,
};
static const double RODAS_H[BEND_TERMS][8] = {
    {25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493},
    {-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372},
    {11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722},
};
/* clang-format on */

static const double DEFECT_AT = 0.3; /* off the middle, where a symmetric error has no defect */

/* An infinite slope, as of sqrt at zero, is left out; error control covers for it. */
static inline void drop_infinite_entries(State *s)
{
    for (int64_t e = 0; e < s->job->entries + s->job->n; e += WIDTH / LANES) {
        block *const entries = (block *)(s->jacobian + e);
        const mask is_finite = (mask)(NAN_UNLESS_FINITE(*entries) == 0.0);
        *entries = (block)((mask)*entries & is_finite);
    }
}

static void stiff_step(State *s, real h)
{
    const Job *job = s->job;
    real *k[RODAS_STAGES];
    copy_stages(s, k, RODAS_STAGES);
    real *const right_side = s->error; /* free until the end */
    const real *const df_dt = s->jacobian + job->entries;
    const real inverse = 1.0 / h;

    set_point(s, s->t, s->x);
    if (HYBRID && job->unknowns) {
        differentiate_unknowns(s, s->x);
    }
    job->jacobian(s->x, s->p, s->jacobian);
    drop_infinite_entries(s);
    factor(s, inverse / RODAS_GAMMA);

#pragma GCC unroll 8
    for (int i = 0; i < RODAS_STAGES; i++) {
        const real *f = s->f;
        if (i > 0) {
            EACH_BLOCK(b) {
                block sum = AT(s->x);
#pragma GCC unroll 8
                for (int m = 0; m < i; m++) {
                    sum += RODAS_A[i][m] * AT(k[m]);
                }
                AT(s->stage) = sum;
            }
            rates(s, s->t + RODAS_NODE[i] * h, s->stage, right_side);
            f = right_side;
        }
        EACH_BLOCK(b) {
            block sum = {0};
#pragma GCC unroll 8
            for (int m = 0; m < i; m++) {
                sum += RODAS_C[i][m] * AT(k[m]);
            }
            AT(right_side) = -(AT(f) + inverse * sum + h * RODAS_D[i] * AT(df_dt));
        }
        solve(s, right_side, k[i]);
    }

    const real *const last = k[RODAS_STAGES - 1];
    EACH_BLOCK(b) {
        AT(s->y) = AT(s->stage) + AT(last);
#pragma GCC unroll 3
        for (int power = 0; power < BEND_TERMS; power++) {
            block sum = {0};
#pragma GCC unroll 8
            for (int m = 0; m < RODAS_STAGES; m++) {
                sum += RODAS_H[power][m] * AT(k[m]);
            }
            AT(s->bend[power]) = sum;
        }
    }
    /* A step that ends where the rates are not finite gets an error of NaN, and is rejected. */
    rates(s, s->t + h, s->y, s->f_end);
    EACH_BLOCK(b) {
        AT(s->error) = AT(last) + NAN_UNLESS_FINITE(AT(s->f_end));
    }
}

/* The dense output is the chord, plus theta (1 - theta) times this. */
static inline block bend_at(const State *s, real theta, int64_t b)
{
    return AT(s->bend[0]) + theta * (AT(s->bend[1]) + theta * AT(s->bend[2]));
}

static void stiff_dense(State *s, real h, real theta, real *out)
{
    const real rest = 1.0 - theta;
    EACH_BLOCK(b) {
        AT(out) = AT(s->x) + theta * (AT(s->y) - AT(s->x) + rest * bend_at(s, theta, b));
    }
}

/* A very stiff state is right at the ends of even a long step, but need not be in between. So the
   dense output is put into the equations, and its defect is turned into an error like a stage. */
static real stiff_dense_error(State *s, real h)
{
    const double theta = DEFECT_AT;
    stiff_dense(s, h, R(theta), s->stage);
    rates(s, s->t + theta * h, s->stage, s->defect);
    EACH_BLOCK(b) {
        const block bend_slope = AT(s->bend[1]) + 2 * theta * AT(s->bend[2]);
        /* Of the dense output, in theta. */
        const block slope = AT(s->y) - AT(s->x) + (1 - 2 * theta) * bend_at(s, R(theta), b)
                            + theta * (1 - theta) * bend_slope;
        AT(s->defect) -= slope / h;
    }
    solve(s, s->defect, s->stage);
    return mean_square(s, s->stage);
}
