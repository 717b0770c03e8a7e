/* Solving (J - shift I) k = b: sparse with diagonal pivots, or dense with row swaps. */

static void sparse_factor(State *s, real shift)
{
    const Job *j = s->job;
    real *const lu = s->lu, *const row = s->scratch;
    for (long r = 0; r < j->n; r++) {
        const long i = j->order[r];
        for (long e = j->first[i]; e < j->end[i]; e++) row[j->column[e]] = s->jacobian[e];
        row[i] -= shift;
        for (long e = j->first[i]; e < j->pivot[i]; e++) {
            const long k = j->column[e], end = j->end[k];
            const real multiplier = lu[e] = row[k] * lu[j->pivot[k]];
            for (long u = j->pivot[k] + 1; u < end; u++) row[j->column[u]] -= multiplier * lu[u];
        }
        lu[j->pivot[i]] = 1.0 / row[i];
        for (long e = j->pivot[i] + 1; e < j->end[i]; e++) lu[e] = row[j->column[e]];
    }
}

static void sparse_solve(const Job *j, const real *b, const real *lu, real *out)
{
    for (long r = 0; r < j->n; r++) {
        const long i = j->order[r];
        real sum = b[i];
        for (long e = j->first[i]; e < j->pivot[i]; e++) sum -= lu[e] * out[j->column[e]];
        out[i] = sum;
    }
    for (long r = j->n - 1; r >= 0; r--) {
        const long i = j->order[r];
        real sum = out[i];
        for (long e = j->end[i] - 1; e > j->pivot[i]; e--) sum -= lu[e] * out[j->column[e]];
        out[i] = sum * lu[j->pivot[i]];
    }
}

static void dense_factor(State *s, int l, double shift)
{
    const Job *j = s->job;
    const long n = j->n;
    double *const a = memset(s->dense + l * n * n, 0, n * n * sizeof(double));
    for (long i = 0; i < n; i++) {
        for (long e = j->first[i]; e < j->end[i]; e++) {
            a[i * n + j->column[e]] = LANE(s->jacobian[e], l);
        }
        a[i * n + i] -= shift;
    }
    for (long k = 0; k < n; k++) {
        long best = k;
        for (long i = k + 1; i < n; i++) if (fabs(a[i * n + k]) > fabs(a[best * n + k])) best = i;
        s->swaps[l * n + k] = best;
        for (long c = k; c < n; c++) {
            const double kept = a[k * n + c];
            a[k * n + c] = a[best * n + c];
            a[best * n + c] = kept;
        }
        for (long i = k + 1; i < n; i++) {
            const double multiplier = a[i * n + k] /= a[k * n + k];
            if (multiplier == 0) continue;
            for (long c = k + 1; c < n; c++) a[i * n + c] -= multiplier * a[k * n + c];
        }
    }
}

static void dense_solve(const State *s, int l, const real *b, real *out)
{
    const long n = s->job->n;
    const double *const a = s->dense + l * n * n;
    for (long i = 0; i < n; i++) LANE(out[i], l) = LANE(b[i], l);
    for (long k = 0; k < n; k++) {
        const long other = s->swaps[l * n + k];
        const double value = LANE(out[other], l);
        LANE(out[other], l) = LANE(out[k], l);
        LANE(out[k], l) = value;
        for (long i = k + 1; i < n; i++) LANE(out[i], l) -= a[i * n + k] * value;
    }
    for (long i = n - 1; i >= 0; i--) {
        double sum = LANE(out[i], l);
        for (long c = i + 1; c < n; c++) sum -= a[i * n + c] * LANE(out[c], l);
        LANE(out[i], l) = sum / a[i * n + i];
    }
}

static void factor(State *s, real shift)
{
    Job *j = s->job;
    if (j->factor) j->factor(s->jacobian, &shift, s->lu);
    else sparse_factor(s, shift);

    /* A pivot far from the size of its diagonal terms shows cancellation or growth.
       Unlike a multiplier, this ratio does not depend on the units of the states. */
    real bad = R(0.0), highest = R(-1.0);
    for (long i = 0; i < j->n; i++) {
        const real ratio = r_fabs(s->lu[j->pivot[i]]) * (shift + r_fabs(s->jacobian[j->pivot[i]]));
        bad = WHERE((ratio > R(1e-6)) & (ratio < R(1e6)), bad, R(1.0));
        highest = WHERE(s->lu[j->pivot[i]] > highest, s->lu[j->pivot[i]], highest);
    }
    EACH_LANE {
        s->lane[l].may_grow = LANE(highest, l) > 0;
        s->lane[l].use_dense = s->lane[l].stepping && LANE(bad, l) != 0;
        if (!s->lane[l].use_dense) continue;
        dense_factor(s, l, LANE(shift, l));
        j->pivoted[l]++;
    }
}

static inline void solve(State *s, const real *b, real *out)
{
    if (s->job->solve) s->job->solve(b, s->lu, out);
    else sparse_solve(s->job, b, s->lu, out);
    EACH_LANE if (s->lane[l].use_dense) dense_solve(s, l, b, out);
}
