/* Small square matrices on the stack, for fast_path.c.

   A matrix of order n is worked on in whole blocks of four doubles, so it must be padded with zeros
   to a multiple of four in both directions. clear() does that. */

enum {
    MOST = 32, /* the largest order; MOST in fast_path.py is the same */
};
typedef double Matrix[MOST][MOST];

/* Row i of a matrix, as an array of blocks. */
#define ROW(M, i) ((block *)(M)[i])

static inline int blocks_in_row(int n)
{
    return (n + WIDTH - 1) / WIDTH;
}

static void clear(int n, Matrix A)
{
    for (int i = 0; i < blocks_in_row(n) * WIDTH; i++) {
        for (int b = 0; b < blocks_in_row(n); b++) {
            ROW(A, i)[b] = (block){0};
        }
    }
}

/* T = A'. */
static void transpose(int n, Matrix A, Matrix T)
{
    for (int i = 0; i < n; i++) {
        for (int j = 0; j < n; j++) {
            T[j][i] = A[i][j];
        }
    }
}

/* A = (A + A') / 2. */
static void symmetrize(int n, Matrix A)
{
    for (int i = 0; i < n; i++) {
        for (int j = 0; j < i; j++) {
            A[i][j] = (A[i][j] + A[j][i]) / 2;
            A[j][i] = A[i][j];
        }
    }
}

/* Copy A into n * n doubles, by rows and without its padding. */
static void store(int n, Matrix A, double *out)
{
    for (int i = 0; i < n; i++) {
        for (int j = 0; j < n; j++) {
            out[i * n + j] = A[i][j];
        }
    }
}

/* sum += A. */
static void add(int n, Matrix A, Matrix sum)
{
    for (int i = 0; i < n; i++) {
        for (int b = 0; b < blocks_in_row(n); b++) {
            ROW(sum, i)[b] += ROW(A, i)[b];
        }
    }
}

/* C = A B. Four rows are summed at once, so that each block of B is loaded once for all four. */
static void multiply(int n, Matrix A, Matrix B, Matrix C)
{
    for (int i = 0; i < n; i += WIDTH) {
        for (int b = 0; b < blocks_in_row(n); b++) {
            block sum0 = {0};
            block sum1 = {0};
            block sum2 = {0};
            block sum3 = {0};
            for (int k = 0; k < n; k++) {
                const block row = ROW(B, k)[b];
                sum0 += A[i][k] * row;
                sum1 += A[i + 1][k] * row;
                sum2 += A[i + 2][k] * row;
                sum3 += A[i + 3][k] * row;
            }
            ROW(C, i)[b] = sum0;
            ROW(C, i + 1)[b] = sum1;
            ROW(C, i + 2)[b] = sum2;
            ROW(C, i + 3)[b] = sum3;
        }
    }
}

static double frobenius_norm(int n, Matrix A)
{
    block sum = {0};
    for (int i = 0; i < n; i++) {
        for (int b = 0; b < blocks_in_row(n); b++) {
            sum += ROW(A, i)[b] * ROW(A, i)[b];
        }
    }
    return sqrt(sum[0] + sum[1] + sum[2] + sum[3]);
}

static inline void swap_rows(int n, Matrix A, int first, int second)
{
    for (int b = 0; b < blocks_in_row(n); b++) {
        const block kept = ROW(A, first)[b];
        ROW(A, first)[b] = ROW(A, second)[b];
        ROW(A, second)[b] = kept;
    }
}

static inline void swap_columns(int n, Matrix A, int first, int second)
{
    for (int i = 0; i < n; i++) {
        const double kept = A[i][first];
        A[i][first] = A[i][second];
        A[i][second] = kept;
    }
}

/* One Gauss-Jordan step about the pivot A[k][k]. Column k is first replaced by that of the
   identity, so that the step leaves a column of the inverse in its place. */
static inline void eliminate(int n, Matrix A, int k)
{
    const double reciprocal = 1 / A[k][k];
    double column[MOST];
    for (int i = 0; i < n; i++) {
        column[i] = A[i][k];
    }
    for (int b = 0; b < blocks_in_row(n); b++) {
        const mask in_column_k = (mask){0, 1, 2, 3} == k - WIDTH * b;
        const mask one = (mask)(block){1, 1, 1, 1} & in_column_k;
        const block pivot_row = (block)(((mask)ROW(A, k)[b] & ~in_column_k) | one) * reciprocal;
        for (int i = 0; i < n; i++) {
            const block row = (block)((mask)ROW(A, i)[b] & ~in_column_k);
            ROW(A, i)[b] = row - column[i] * pivot_row;
        }
        ROW(A, k)[b] = pivot_row;
    }
}

/* Invert A in place, by Gauss-Jordan elimination with partial pivoting. Returns the size of the
   least pivot. */
static double invert(int n, Matrix A)
{
    int swaps[MOST];
    double least_pivot = INFINITY;
    for (int k = 0; k < n; k++) {
        int largest = k;
        for (int i = k + 1; i < n; i++) {
            if (fabs(A[i][k]) > fabs(A[largest][k])) {
                largest = i;
            }
        }
        swaps[k] = largest;
        if (largest != k) {
            swap_rows(n, A, k, largest);
        }
        if (!(fabs(A[k][k]) >= least_pivot)) { /* true of NaN too */
            least_pivot = fabs(A[k][k]);
        }
        eliminate(n, A, k);
    }
    /* A swap of two rows of A is a swap of two columns of its inverse. */
    for (int k = n - 1; k >= 0; k--) {
        if (swaps[k] != k) {
            swap_columns(n, A, k, swaps[k]);
        }
    }
    return least_pivot;
}
