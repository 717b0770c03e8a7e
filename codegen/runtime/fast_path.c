/* Newton's method and the Riccati equation for small, well-behaved problems, on which NumPy's
   overhead would be most of the time. Each gives up at the first doubt, and the general routine in
   design/ takes over. This file follows real.h, matrix.c and extended.c.

   A test such as !(a < b) is written so that NaN fails it. */
#include <stddef.h>
#include <stdint.h>

typedef KERNEL((*Kernel));

/* Newton's method. Each unknown is scaled by its own size, and each row by its largest entry. */

/* From a guess within a few per cent, quadratic convergence needs about half as many. */
static const int MOST_NEWTON_STEPS = 8;
/* The error after a relative step this short is its square, which is rounding. */
static const double CONVERGED_STEP = 1e-8;
/* A longer relative step shows that the guess was not near, and might reach another root. */
static const double LONGEST_STEP = 0.1;
/* Below this the scaled Jacobian is nearly singular, as at a fold or with a conserved total. */
static const double LEAST_PIVOT = 1e-6;

/* Which of a model's equations are solved, and for what. See _layout in fast_path.py. */
typedef struct {
    int64_t unknowns;
    int64_t x_length;
    int64_t p_length;
    int64_t rows;      /* of the model's whole Jacobian */
    int64_t columns;   /* likewise */
    int64_t indices[]; /* each equation's row; each unknown's column; its place in (x, p) */
} Layout;

/* Move the unknowns to a root. `work` holds x, p and the targets, then room for what the kernels
   give: the values, the sizes of their terms, and the Jacobian.
   Returns the largest residual relative to the size of its equation's terms, or infinity. */
double polish(Kernel values, Kernel jacobian, const Layout *layout, double *work)
{
    const int n = layout->unknowns;
    const int64_t *const row = layout->indices;
    const int64_t *const column = row + n;
    const int64_t *const place = column + n;
    double *const x = work;
    double *const p = x + layout->x_length;
    double *const target = p + layout->p_length;
    double *const value = target + n;
    double *const term_size = value + layout->rows;
    double *const J = term_size + layout->rows;

    Matrix scaled;
    double right_side[MOST];
    double last_step = INFINITY;
    clear(n, scaled);
    for (int iteration = 0; iteration < MOST_NEWTON_STEPS; iteration++) {
        values(x, p, value);
        jacobian(x, p, J);
        double largest_residual = 0;
        for (int i = 0; i < n; i++) {
            double row_sum = 0;
            double row_largest = 0;
            for (int j = 0; j < n; j++) {
                scaled[i][j] = J[row[i] * layout->columns + column[j]] * fabs(work[place[j]]);
                row_sum += fabs(scaled[i][j]);
                if (fabs(scaled[i][j]) > row_largest) {
                    row_largest = fabs(scaled[i][j]);
                }
            }
            const double residual = value[row[i]] - target[i];
            right_side[i] = residual / row_largest;
            for (int b = 0; b < blocks_in_row(n); b++) {
                ROW(scaled, i)[b] *= 1 / row_largest;
            }
            const double relative = fabs(residual) / term_size[row[i]];
            if (!(relative <= largest_residual)) {
                largest_residual = relative;
            }
            if (!isfinite(relative + row_sum)) {
                return INFINITY;
            }
        }
        if (last_step < CONVERGED_STEP) {
            return largest_residual;
        }
        if (!(invert(n, scaled) > LEAST_PIVOT)) {
            return INFINITY;
        }
        last_step = 0;
        for (int i = 0; i < n; i++) {
            double step = 0;
            for (int j = 0; j < n; j++) {
                step += scaled[i][j] * right_side[j];
            }
            if (!(fabs(step) < LONGEST_STEP)) {
                return INFINITY;
            }
            work[place[i]] -= step * fabs(work[place[i]]);
            last_step = fmax(last_step, fabs(step));
        }
    }
    return INFINITY;
}

/* The Riccati equation A'X + X A - X G X + H = 0, by the structure-preserving doubling algorithm.
   See Chu, Fan and Lin, Linear Algebra and its Applications 396 (2005). With G null it is the
   Lyapunov equation, and the method is that of Smith, SIAM Journal on Applied Mathematics 16
   (1968). The solution is then refined by Newton's method; see Kleinman, IEEE Transactions on
   Automatic Control 13 (1968). */

/* Each doubling doubles the horizon, so this covers poles some 1e10 times off the shift. */
static const int MOST_DOUBLINGS = 40;
/* Doubling ends when the norm of E is this small. The error left in X is about its square. */
static const double SOLUTION_ACCURACY = 1e-7;
static const double CORRECTION_ACCURACY = 1e-2; /* a correction needs only its first digits */
/* A problem that needs more corrections is ill-conditioned, and left to the general routine. */
static const int MOST_CORRECTIONS = 3;
/* A relative correction this small is far below what the general routine would accept. */
static const double CONVERGED_CORRECTION = 1e-11;
/* A - shift I must be regular, but the typical speed is itself a pole of x' = x + u with Q = 0. */
static const double SHIFT_FACTOR = 0.93;
/* Keeps a gain of zero from giving 0 / 0. */
static const double TINY = 1e-300;

/* Turn the equation into a discrete one, by the Cayley transform about `shift`. That has the
   transition matrix E, with the transpose Et, and a new G and H. A is used up. */
static inline void cayley_transform(int n, Matrix A, Matrix G, Matrix H, double shift, Matrix E,
                                    Matrix Et)
{
    Matrix W, S, T;
    clear(n, W);
    clear(n, S);
    clear(n, T);
    for (int i = 0; i < n; i++) {
        A[i][i] -= shift;
    }
    /* With that shifted A: W = 2 shift (A' + H A^-1 G)^-1, and E' = W + I. */
    transpose(n, A, W);
    invert(n, A);
    multiply(n, H, A, S);
    if (G) {
        multiply(n, S, G, T);
        add(n, T, W);
    }
    invert(n, W);
    for (int i = 0; i < n; i++) {
        for (int j = 0; j < n; j++) {
            W[i][j] *= 2 * shift;
            Et[i][j] = W[i][j] + (i == j ? 1.0 : 0.0);
        }
    }
    transpose(n, Et, E);
    multiply(n, W, S, H); /* H = W H A^-1 */
    if (G) {
        multiply(n, A, G, T);
        multiply(n, T, W, G); /* G = A^-1 G W */
    }
}

/* Replace H by X, and return whether the doubling converged. A and G are used up. */
static int solve_by_doubling(int n, Matrix A, Matrix G, Matrix H, double shift, double accuracy)
{
    Matrix E, Et, W, S, T;
    clear(n, E);
    clear(n, Et);
    clear(n, W);
    clear(n, S);
    clear(n, T);
    cayley_transform(n, A, G, H, shift, E, Et);

    for (int doubling = 0; doubling < MOST_DOUBLINGS; doubling++) {
        double (*WE)[MOST] = E; /* W = (I + G H)^-1 is the identity without G */
        if (G) {
            multiply(n, G, H, W);
            for (int i = 0; i < n; i++) {
                W[i][i] += 1;
            }
            invert(n, W);
            multiply(n, E, W, S);
            multiply(n, S, G, T);
            multiply(n, T, Et, S);
            add(n, S, G); /* G += E W G E' */
            WE = A;       /* whose room is free by now */
            multiply(n, W, E, WE);
        }
        multiply(n, H, WE, S);
        multiply(n, Et, S, T);
        add(n, T, H); /* H += E' H W E */
        multiply(n, E, WE, S);
        transpose(n, S, Et);
        transpose(n, Et, E); /* E = E W E */
        if (frobenius_norm(n, E) < accuracy) {
            return 1;
        }
    }
    return 0;
}

/* A'P + P A - P B R^-1 B'P + Q = 0, with n states and m inputs. Matrices are stored by rows. */
typedef struct {
    int n;
    int m;
    const double *A;
    const double *B;
    const double *Q;
    const double *R; /* its diagonal */
} Problem;

/* Return a typical speed of the closed loop: the geometric mean of what each state suggests. */
static double typical_speed(int n, Matrix A, Matrix G, Matrix Q)
{
    double mean_log = 0;
    for (int i = 0; i < n; i++) {
        double square = G[i][i] * Q[i][i];
        for (int j = 0; j < n; j++) {
            square += fabs(A[i][j] * A[j][i]);
        }
        if (square > 0) {
            mean_log += log(square) / (2 * n);
        }
    }
    return exp(mean_log);
}

/* Give the gain K of P, the closed loop A - B K and the residual, which is summed in extended
   precision. Returns the norm of the residual, relative to those of the equation's terms. */
static double evaluate(Problem problem, Matrix P, double *K, Matrix closed_loop, Matrix residual)
{
    const int n = problem.n;
    const int m = problem.m;
    Extended PA[MOST][MOST];
    Extended PB[MOST][MOST];
    for (int i = 0; i < n; i++) {
        for (int k = 0; k < n; k++) {
            PA[i][k] = dot(n, P[i], problem.A + k, n);
        }
        for (int k = 0; k < m; k++) {
            PB[i][k] = dot(n, P[i], problem.B + k, m);
            K[k * n + i] = rounded(PB[i][k]) / problem.R[k];
        }
    }
    double Q_squares = 0;
    double PA_squares = 0;
    double PBK_squares = 0;
    for (int i = 0; i < n; i++) {
        for (int j = 0; j < n; j++) {
            const double Q = problem.Q[i * n + j];
            Extended PBK = {0};
            closed_loop[i][j] = problem.A[i * n + j];
            for (int k = 0; k < m; k++) {
                add_product(&PBK, PB[i][k].high, K[k * n + j]);
                PBK.low += PB[i][k].low * K[k * n + j];
                closed_loop[i][j] -= problem.B[i * m + k] * K[k * n + j];
            }
            Extended sum = {Q, PA[i][j].low + PA[j][i].low - PBK.low};
            add_exactly(&sum, PA[i][j].high);
            add_exactly(&sum, PA[j][i].high);
            add_exactly(&sum, -PBK.high);
            residual[i][j] = rounded(sum);
            Q_squares += Q * Q;
            PA_squares += rounded(PA[i][j]) * rounded(PA[i][j]);
            PBK_squares += rounded(PBK) * rounded(PBK);
        }
    }
    const double term_size = sqrt(Q_squares) + 2 * sqrt(PA_squares) + sqrt(PBK_squares);
    return frobenius_norm(n, residual) / term_size;
}

/* Return the largest relative change that the correction X makes to an entry of P, or to an input's
   row of K. Each is measured by itself, so that no small one hides behind a large one. */
static double relative_change(Problem problem, Matrix P, const double *K, Matrix X)
{
    const int n = problem.n;
    const int m = problem.m;
    double largest = 0;
    for (int i = 0; i < n; i++) {
        for (int j = 0; j < n; j++) {
            const double change = fabs(X[i][j]) / sqrt(P[i][i] * P[j][j]);
            if (X[i][j] != 0 && !(change <= largest)) {
                largest = isnan(change) ? INFINITY : change;
            }
        }
    }
    for (int k = 0; k < m; k++) {
        double BX_squares = 0;
        double K_squares = TINY;
        for (int j = 0; j < n; j++) {
            if (P[j][j] > 0) { /* dividing by it takes out the unit of state j */
                double BX = 0;
                for (int i = 0; i < n; i++) {
                    BX += problem.B[i * m + k] * X[i][j];
                }
                BX_squares += BX * BX / P[j][j];
                K_squares += K[k * n + j] * K[k * n + j] / P[j][j];
            }
        }
        largest = fmax(largest, sqrt(BX_squares / K_squares) / problem.R[k]);
    }
    return largest;
}

/* Solve the Problem, and return whether Newton's corrections converged. `work` holds A, B, Q and
   the diagonal of R, then room for P, K, A - B K, the relative residual and the error estimate. */
int riccati(int n, int m, double *work)
{
    Problem problem = {.n = n, .m = m, .A = work};
    problem.B = problem.A + n * n;
    problem.Q = problem.B + n * m;
    problem.R = problem.Q + n * n;
    double *const P_out = work + 2 * n * n + n * m + m;
    double *const K = P_out + n * n;
    double *const closed_loop_out = K + n * m;
    double *const residual = closed_loop_out + n * n;
    double *const error = residual + 1;

    Matrix A, G, P, X;
    clear(n, A);
    clear(n, G);
    clear(n, P);
    clear(n, X);
    for (int i = 0; i < n; i++) {
        for (int j = 0; j < n; j++) {
            A[i][j] = problem.A[i * n + j];
            P[i][j] = problem.Q[i * n + j];
            for (int k = 0; k < m; k++) {
                G[i][j] += problem.B[i * m + k] * problem.B[j * m + k] / problem.R[k];
            }
        }
    }
    const double shift = SHIFT_FACTOR * typical_speed(n, A, G, P);
    if (!solve_by_doubling(n, A, G, P, shift, SOLUTION_ACCURACY)) {
        return 0;
    }

    for (int correction = 0; correction < MOST_CORRECTIONS; correction++) {
        symmetrize(n, P);
        /* The correction solves the Lyapunov equation of the closed loop, now in A, with the
           residual, now in X, as its constant term. */
        *residual = evaluate(problem, P, K, A, X);
        store(n, P, P_out);
        store(n, A, closed_loop_out);
        if (!solve_by_doubling(n, A, NULL, X, shift, CORRECTION_ACCURACY)) {
            return 0;
        }
        *error = relative_change(problem, P, K, X);
        if (*error < CONVERGED_CORRECTION) {
            return 1;
        }
        add(n, X, P);
    }
    return 0;
}
