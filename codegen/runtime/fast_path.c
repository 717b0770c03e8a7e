/* Short cuts for small, well-behaved problems, on which NumPy's overhead would be most of the
   time. Each gives up at the first doubt, and the general routine in design/ takes over. */
#include <string.h>

enum { MOST = 32 };
typedef KERNEL((*Kernel));
typedef double Matrix[MOST][MOST];
#define FOR(i, n) for (int i = 0; i < (n); i++)
#define ROW(M, i) ((block *)(M)[i])

/* C = A B. Rows are padded with zeros to whole blocks. */
static void multiply(int n, Matrix A, Matrix B, Matrix C)
{
    for (int i = 0; i < n; i += 4) FOR(b, (n + 3) / 4) {
        block c0 = {0}, c1 = {0}, c2 = {0}, c3 = {0};
        FOR(k, n) {
            const block row = ROW(B, k)[b];
            c0 += A[i][k] * row, c1 += A[i + 1][k] * row;
            c2 += A[i + 2][k] * row, c3 += A[i + 3][k] * row;
        }
        ROW(C, i)[b] = c0, ROW(C, i + 1)[b] = c1, ROW(C, i + 2)[b] = c2, ROW(C, i + 3)[b] = c3;
    }
}

static void clear(int n, Matrix A) { FOR(i, (n + 3) / 4 * 4) FOR(b, (n + 3) / 4) ROW(A, i)[b] = (block){0}; }
static void transpose(int n, Matrix A, Matrix T) { FOR(i, n) FOR(j, n) T[j][i] = A[i][j]; }
static void add(int n, Matrix A, Matrix sum) { FOR(i, n) FOR(b, (n + 3) / 4) ROW(sum, i)[b] += ROW(A, i)[b]; }

static double norm(int n, Matrix A)
{
    block sum = {0};
    FOR(i, n) FOR(b, (n + 3) / 4) sum += ROW(A, i)[b] * ROW(A, i)[b];
    return sqrt(sum[0] + sum[1] + sum[2] + sum[3]);
}

/* Gauss-Jordan in place, with row swaps. Returns the least pivot. */
static double invert(int n, Matrix A)
{
    int swaps[MOST];
    double least = INFINITY, column[MOST];
    FOR(k, n) {
        int best = k;
        for (int i = k + 1; i < n; i++) if (fabs(A[i][k]) > fabs(A[best][k])) best = i;
        swaps[k] = best;
        if (best != k) FOR(b, (n + 3) / 4) {
            const block kept = ROW(A, k)[b];
            ROW(A, k)[b] = ROW(A, best)[b], ROW(A, best)[b] = kept;
        }
        const double inverse = 1 / A[k][k];
        if (!(fabs(A[k][k]) >= least)) least = fabs(A[k][k]);
        FOR(i, n) column[i] = A[i][k];
        FOR(b, (n + 3) / 4) {
            const mask here = (mask){0, 1, 2, 3} == k - 4 * b;
            const block row = (block)(((mask)ROW(A, k)[b] & ~here) | ((mask)(block){1, 1, 1, 1} & here)) * inverse;
            FOR(i, n) ROW(A, i)[b] = (block)((mask)ROW(A, i)[b] & ~here) - column[i] * row;
            ROW(A, k)[b] = row;
        }
    }
    for (int k = n - 1; k >= 0; k--) if (swaps[k] != k) FOR(i, n) {
        const double kept = A[i][k];
        A[i][k] = A[i][swaps[k]], A[i][swaps[k]] = kept;
    }
    return least;
}

/* Newton's method from a guess within a few per cent. `w` holds x, p, the targets, and room for
   the values and the slopes. `at` holds the sizes, then each unknown's row, column and place in w.
   Returns the largest imbalance as a share of its equation's terms, or infinity. */
double polish(Kernel values, Kernel slopes, const long *at, double *w)
{
    const int n = at[0], nx = at[1], np = at[2], rows = at[3], width = at[4];
    const long *row = at + 5, *column = row + n, *place = column + n;
    double *const target = w + nx + np, *const F = target + n, *const J = F + 2 * rows;
    double length = INFINITY, right[MOST];
    Matrix M;
    clear(n, M);
    FOR(iteration, 8) {
        double residual = 0;
        values(w, w + nx, F);
        slopes(w, w + nx, J);
        FOR(i, n) {
            double size = 0, largest = 0;
            FOR(j, n) {
                M[i][j] = J[row[i] * width + column[j]] * fabs(w[place[j]]);
                size += fabs(M[i][j]);
                if (fabs(M[i][j]) > largest) largest = fabs(M[i][j]);
            }
            right[i] = (F[row[i]] - target[i]) / largest;
            FOR(b, (n + 3) / 4) ROW(M, i)[b] *= 1 / largest;
            const double share = fabs(F[row[i]] - target[i]) / F[rows + row[i]];
            if (!(share <= residual)) residual = share;
            if (!isfinite(share + size)) return INFINITY;
        }
        if (length < 1e-8) return residual;
        if (!(invert(n, M) > 1e-6)) break;
        length = 0;
        FOR(i, n) {
            double step = 0;
            FOR(j, n) step += M[i][j] * right[j];
            if (!(fabs(step) < 0.1)) return INFINITY;
            w[place[i]] -= step * fabs(w[place[i]]);
            length = fmax(length, fabs(step));
        }
    }
    return INFINITY;
}

/* The doubling algorithm of Chu, Fan and Lin for A'X + X A - X G X + H = 0; X replaces H.
   Without G, this is Smith's method for the Lyapunov equation. A and G are used up. */
static int doubling(int n, Matrix A, Matrix G, Matrix H, double shift, double accuracy)
{
    Matrix E, Et, W, S, T;
    clear(n, E), clear(n, Et), clear(n, W), clear(n, S), clear(n, T);
    FOR(i, n) A[i][i] -= shift;
    transpose(n, A, W);
    invert(n, A);
    multiply(n, H, A, S);
    if (G) multiply(n, S, G, T), add(n, T, W);
    invert(n, W);
    FOR(i, n) FOR(j, n) Et[i][j] = (W[i][j] *= 2 * shift) + (i == j);
    transpose(n, Et, E);
    multiply(n, W, S, H);
    if (G) multiply(n, A, G, T), multiply(n, T, W, G);

    FOR(iteration, 40) {
        double (*through)[MOST] = E;
        if (G) {
            multiply(n, G, H, W);
            FOR(i, n) W[i][i] += 1;
            invert(n, W);
            multiply(n, E, W, S), multiply(n, S, G, T), multiply(n, T, Et, S), add(n, S, G);
            multiply(n, W, E, through = A);
        }
        multiply(n, H, through, S), multiply(n, Et, S, T), add(n, T, H);
        multiply(n, E, through, S);
        transpose(n, S, Et), transpose(n, Et, E);
        if (norm(n, E) < accuracy) return 1;
    }
    return 0;
}

/* The gain, the closed loop and the residual in extended precision. Returns the relative residual. */
static double judge(int n, int m, const double *given, Matrix P, double *K, Matrix closed, Matrix rest)
{
    const double *A = given, *B = A + n * n, *Q = B + n * m, *R = Q + n * n;
    long double PB[MOST][MOST], PA[MOST][MOST];
    double squares[3] = {0};
    FOR(i, n) FOR(k, n + m) {
        long double sum = 0;
        if (k < n) FOR(j, n) sum += (long double)P[i][j] * A[j * n + k];
        else FOR(j, n) sum += (long double)P[i][j] * B[j * m + k - n];
        if (k < n) PA[i][k] = sum;
        else PB[i][k - n] = sum, K[(k - n) * n + i] = sum / R[k - n];
    }
    FOR(i, n) FOR(j, n) {
        long double quadratic = 0;
        closed[i][j] = A[i * n + j];
        FOR(k, m) quadratic += PB[i][k] * K[k * n + j], closed[i][j] -= B[i * m + k] * K[k * n + j];
        rest[i][j] = Q[i * n + j] + PA[i][j] + PA[j][i] - quadratic;
        squares[0] += Q[i * n + j] * Q[i * n + j];
        squares[1] += (double)PA[i][j] * (double)PA[i][j];
        squares[2] += (double)quadratic * (double)quadratic;
    }
    return norm(n, rest) / (sqrt(squares[0]) + 2 * sqrt(squares[1]) + sqrt(squares[2]));
}

/* `w` holds A, B, Q and the diagonal of R, then room for P, K, A - B K, and the residual and
   error of Riccati in design/riccati.py. Returns whether Newton's correction fell below 1e-11. */
int riccati(int n, int m, double *w)
{
    const double *B = w + n * n, *Q = B + n * m, *R = Q + n * n;
    double *const out = w + 2 * n * n + n * m + m, *const K = out + n * n, *const loop = K + n * m;
    double *const figures = loop + n * n, shift = 0;
    Matrix A, G, P, X;
    clear(n, A), clear(n, G), clear(n, P), clear(n, X);
    FOR(i, n) FOR(j, n) {
        A[i][j] = w[i * n + j], P[i][j] = Q[i * n + j];
        FOR(k, m) G[i][j] += B[i * m + k] * B[j * m + k] / R[k];
    }
    /* A typical speed of the closed loop: the mean logarithm of what each state suggests. */
    FOR(i, n) {
        double square = G[i][i] * P[i][i];
        FOR(j, n) square += fabs(A[i][j] * A[j][i]);
        shift += square > 0 ? log(square) / (2 * n) : 0;
    }
    shift = 0.93 * exp(shift);
    if (!doubling(n, A, G, P, shift, 1e-7)) return 0;

    FOR(correction, 3) {
        FOR(i, n) FOR(j, i) P[i][j] = P[j][i] = (P[i][j] + P[j][i]) / 2;
        figures[0] = judge(n, m, w, P, K, A, X);
        FOR(i, n) FOR(j, n) out[i * n + j] = P[i][j], loop[i * n + j] = A[i][j];
        if (!doubling(n, A, 0, X, shift, 1e-2)) return 0;
        /* Measured entry by entry and gain by gain, so that no small one hides behind a large one. */
        figures[1] = 0;
        FOR(i, n) FOR(j, n) {
            const double share = fabs(X[i][j]) / sqrt(P[i][i] * P[j][j]);
            if (X[i][j] != 0 && !(share <= figures[1])) figures[1] = isnan(share) ? INFINITY : share;
        }
        FOR(k, m) {
            double change = 0, size = 1e-300;
            FOR(j, n) if (P[j][j] > 0) {
                double sum = 0;
                FOR(i, n) sum += B[i * m + k] * X[i][j];
                change += sum * sum / P[j][j], size += K[k * n + j] * K[k * n + j] / P[j][j];
            }
            figures[1] = fmax(figures[1], sqrt(change / size) / R[k]);
        }
        if (figures[1] < 1e-11) return 1;
        add(n, X, P);
    }
    return 0;
}
