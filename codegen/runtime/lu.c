/* Solving (J - shift I) k = b by LU factors: sparse with diagonal pivots, in the order of
   solver/sparse_lu.py, or dense with partial pivoting where that is not accurate.

   Row i of the sparse pattern has the entries first[i] to end[i]: L, then pivot[i], then U. */

/* A pivot this far from the size of its diagonal terms shows cancellation or growth, and has cost
   six digits. Unlike a multiplier, that ratio does not depend on the units of the states. */
static const double LEAST_PIVOT_RATIO = 1e-6;
static const double MOST_PIVOT_RATIO = 1e6;

/* Doolittle's elimination, one row at a time, with the row spread out in a dense vector. */
static void sparse_factor(State *s, real shift)
{
    const Job *job = s->job;
    real *const lu = s->lu;
    real *const row = s->scratch;
    for (int64_t rank = 0; rank < job->n; rank++) {
        const int64_t i = job->order[rank];
        for (int64_t e = job->first[i]; e < job->end[i]; e++) {
            row[job->column[e]] = s->jacobian[e];
        }
        row[i] -= shift;
        for (int64_t e = job->first[i]; e < job->pivot[i]; e++) {
            const int64_t k = job->column[e];
            const int64_t end = job->end[k];
            const real multiplier = row[k] * lu[job->pivot[k]];
            lu[e] = multiplier;
            for (int64_t u = job->pivot[k] + 1; u < end; u++) {
                row[job->column[u]] -= multiplier * lu[u];
            }
        }
        lu[job->pivot[i]] = 1.0 / row[i];
        for (int64_t e = job->pivot[i] + 1; e < job->end[i]; e++) {
            lu[e] = row[job->column[e]];
        }
    }
}

static void sparse_solve(const Job *job, const real *b, const real *lu, real *out)
{
    for (int64_t rank = 0; rank < job->n; rank++) { /* forward substitution */
        const int64_t i = job->order[rank];
        real sum = b[i];
        for (int64_t e = job->first[i]; e < job->pivot[i]; e++) {
            sum -= lu[e] * out[job->column[e]];
        }
        out[i] = sum;
    }
    for (int64_t rank = job->n - 1; rank >= 0; rank--) { /* back substitution */
        const int64_t i = job->order[rank];
        real sum = out[i];
        for (int64_t e = job->end[i] - 1; e > job->pivot[i]; e--) {
            sum -= lu[e] * out[job->column[e]];
        }
        out[i] = sum * lu[job->pivot[i]];
    }
}

/* Gaussian elimination with partial pivoting, in place. */
static void eliminate(double *a, int64_t n, int64_t *swaps)
{
    for (int64_t k = 0; k < n; k++) {
        int64_t largest = k;
        for (int64_t i = k + 1; i < n; i++) {
            if (fabs(a[i * n + k]) > fabs(a[largest * n + k])) {
                largest = i;
            }
        }
        swaps[k] = largest;
        for (int64_t c = k; c < n; c++) {
            const double kept = a[k * n + c];
            a[k * n + c] = a[largest * n + c];
            a[largest * n + c] = kept;
        }
        for (int64_t i = k + 1; i < n; i++) {
            const double multiplier = a[i * n + k] / a[k * n + k];
            a[i * n + k] = multiplier;
            if (multiplier == 0) {
                continue;
            }
            for (int64_t c = k + 1; c < n; c++) {
                a[i * n + c] -= multiplier * a[k * n + c];
            }
        }
    }
}

/* Turn the right side v into the solution. Its entries lie `stride` apart. */
static void substitute(const double *a, int64_t n, const int64_t *swaps, double *v, int64_t stride)
{
    for (int64_t k = 0; k < n; k++) { /* the swaps, and forward substitution */
        const double value = v[swaps[k] * stride];
        v[swaps[k] * stride] = v[k * stride];
        v[k * stride] = value;
        for (int64_t i = k + 1; i < n; i++) {
            v[i * stride] -= a[i * n + k] * value;
        }
    }
    for (int64_t i = n - 1; i >= 0; i--) { /* back substitution */
        double sum = v[i * stride];
        for (int64_t c = i + 1; c < n; c++) {
            sum -= a[i * n + c] * v[c * stride];
        }
        v[i * stride] = sum / a[i * n + i];
    }
}

static void dense_factor(State *s, int l, double shift)
{
    const Job *job = s->job;
    const int64_t n = job->n;
    double *const a = s->dense + l * n * n;
    memset(a, 0, n * n * sizeof(double));
    for (int64_t i = 0; i < n; i++) {
        for (int64_t e = job->first[i]; e < job->end[i]; e++) {
            a[i * n + job->column[e]] = LANE(s->jacobian[e], l);
        }
        a[i * n + i] -= shift;
    }
    eliminate(a, n, s->swaps + l * n);
}

static void dense_solve(const State *s, int l, const real *b, real *out)
{
    const int64_t n = s->job->n;
    for (int64_t i = 0; i < n; i++) {
        LANE(out[i], l) = LANE(b[i], l);
    }
    substitute(s->dense + l * n * n, n, s->swaps + l * n, (double *)out + l, LANES);
}

static void factor(State *s, real shift)
{
    Job *job = s->job;
    if (job->factor) {
        job->factor(s->jacobian, &shift, s->lu);
    } else {
        sparse_factor(s, shift);
    }

    real inaccurate = R(0.0);
    real highest = R(-1.0);
    for (int64_t i = 0; i < job->n; i++) {
        const real inverse = s->lu[job->pivot[i]];
        const real ratio = r_fabs(inverse) * (shift + r_fabs(s->jacobian[job->pivot[i]]));
        inaccurate = WHERE((ratio > R(LEAST_PIVOT_RATIO)) & (ratio < R(MOST_PIVOT_RATIO)),
                           inaccurate, R(1.0));
        highest = WHERE(inverse > highest, inverse, highest);
    }
    EACH_LANE(l) {
        Lane *const lane = s->lane + l;
        lane->may_grow = LANE(highest, l) > 0;
        lane->use_dense = lane->stepping && LANE(inaccurate, l) != 0;
        if (lane->use_dense) {
            dense_factor(s, l, LANE(shift, l));
            job->pivoted[l]++;
        }
    }
}

static inline void solve(State *s, const real *b, real *out)
{
    if (s->job->solve) {
        s->job->solve(b, s->lu, out);
    } else {
        sparse_solve(s->job, b, s->lu, out);
    }
    EACH_LANE(l) {
        if (s->lane[l].use_dense) {
            dense_solve(s, l, b, out);
        }
    }
}
