/* The explicit method of order 8 of Dormand and Prince, with its error estimate of order 5. See
   Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, II.10.

   Its dense output is not used: it costs three more stages, and no estimate covers it. So each step
   ends at the next output at the latest. order.c says when the method is chosen. */

/* clang-format off */
static const double HIGH_A[HIGH_STAGES][HIGH_STAGES] = {
    {0},
    {0.05260015195876773},
    {0.0197250569845379, 0.0591751709536137},
    {0.02958758547680685, 0, 0.08876275643042054},
    {0.2413651341592667, 0, -0.8845494793282861, 0.924834003261792},
    {0.037037037037037035, 0, 0, 0.17082860872947386, 0.12546768756682242},
    {0.037109375, 0, 0, 0.17025221101954405, 0.06021653898045596, -0.017578125},
    {0.03709200011850479, 0, 0, 0.17038392571223998, 0.10726203044637328,
     -0.015319437748624402, 0.008273789163814023},
    {0.6241109587160757, 0, 0, -3.3608926294469414, -0.868219346841726, 27.59209969944671,
     20.154067550477894, -43.48988418106996},
    {0.47766253643826434, 0, 0, -2.4881146199716677, -0.590290826836843, 21.230051448181193,
     15.279233632882423, -33.28821096898486, -0.020331201708508627},
    {-0.9371424300859873, 0, 0, 5.186372428844064, 1.0914373489967295, -8.149787010746927,
     -18.52006565999696, 22.739487099350505, 2.4936055526796523, -3.0467644718982196},
    {2.273310147516538, 0, 0, -10.53449546673725, -2.0008720582248625, -17.9589318631188,
     27.94888452941996, -2.8589982771350235, -8.87285693353063, 12.360567175794303,
     0.6433927460157636},
};
static const double HIGH_NODE[HIGH_STAGES] = {
    0, 0.05260015195876773, 0.0789002279381516, 0.1183503419072274, 0.2816496580927726,
    0.3333333333333333, 0.25, 0.3076923076923077, 0.6512820512820513, 0.6, 0.8571428571428571,
    1.0,
};
static const double HIGH_B[HIGH_STAGES] = {
    0.054293734116568765, 0, 0, 0, 0, 4.450312892752409, 1.8915178993145003,
    -5.801203960010585, 0.3111643669578199, -0.1521609496625161, 0.20136540080403034,
    0.04471061572777259,
};
static const double HIGH_ERROR[HIGH_STAGES] = {
    0.01312004499419488, 0, 0, 0, 0, -1.2251564463762044, -0.4957589496572502,
    1.6643771824549864, -0.35032884874997366, 0.3341791187130175, 0.08192320648511571,
    -0.022355307863886294,
};
/* clang-format on */

/* The estimate is that of a far worse solution, so only a share of it counts. For x' = lambda x,
   the true error is below a tenth of it up to |h lambda| = 3.5, and then rises steeply: the
   estimate has a zero at -5.65. The share follows that. Hairer's own factor is at most one, and is
   so erratic that it costs a tenth more steps. */
static inline real share_of_estimate(real h_lambda)
{
    const real square = h_lambda * h_lambda / (4.0 * 4.0);
    const real sixth_power = square * square * square;
    const real share = 0.1 * (1.0 + sixth_power * sixth_power);
    return WHERE(share < R(10.0), share, R(10.0)); /* at rest, h lambda is rounding, or NaN */
}

/* No share helps at that zero. There, the error is this share of the change from the last stage. */
static const double NEAR_THE_ZERO = 5.2;
static const double SHARE_OF_LAST_CHANGE = 0.2;

/* The sum of the first `count` stages, for block b. Unrolled, it skips each weight of zero. */
static ALWAYS_INLINE block weighted_stages(real *const *k, const double *weights, int count,
                                           int64_t b)
{
    block sum = weights[0] * AT(k[0]);
#pragma GCC unroll 12
    for (int m = 1; m < count; m++) {
        if (weights[m] != 0) {
            sum += weights[m] * AT(k[m]);
        }
    }
    return sum;
}

/* Take the step, and return its error. */
static real high_order_step(State *s, real h)
{
    real *const x = s->x;
    real *const z = s->stage;
    real *k[HIGH_STAGES];
    copy_stages(s, k, HIGH_STAGES);
    k[0] = s->f;
#pragma GCC unroll 12
    for (int i = 1; i < HIGH_STAGES; i++) {
        EACH_BLOCK(b) {
            AT(z) = AT(x) + h * weighted_stages(k, HIGH_A[i], i, b);
        }
        rates(s, s->t + HIGH_NODE[i] * h, z, k[i]);
    }
    EACH_BLOCK(b) {
        AT(s->y) = AT(x) + h * weighted_stages(k, HIGH_B, HIGH_STAGES, b);
        AT(s->error) = h * weighted_stages(k, HIGH_ERROR, HIGH_STAGES, b);
    }
    rates(s, s->t + h, s->y, s->f_end);
    EACH_BLOCK(b) {
        AT(s->error) += NAN_UNLESS_FINITE(AT(s->f_end));
    }
    measure_stiffness(s, h, s->k[HIGH_STAGES - 1]);
    const real share = share_of_estimate(s->h_lambda);
    const real error = share * share * mean_square(s, s->error);
    if (!ANY(s->h_lambda > R(NEAR_THE_ZERO))) {
        return error;
    }
    EACH_BLOCK(b) {
        AT(s->defect) = SHARE_OF_LAST_CHANGE * (AT(s->y) - AT(z));
    }
    return WHERE(s->h_lambda > R(NEAR_THE_ZERO), r_max(error, mean_square(s, s->defect)), error);
}

/* Outputs lie on the ends of these steps, to within an instant. */
static void at_an_end(State *s, real h, real theta, real *out)
{
    EACH_BLOCK(b) {
        AT(out) = AT(s->x) + theta * (AT(s->y) - AT(s->x));
    }
}
