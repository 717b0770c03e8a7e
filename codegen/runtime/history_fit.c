/* Making a step's piece of the history, and judging the step by it. */

static const double NODE[NODES] = NODE_PLACES;
static const double FIT[NODES * NODES] = FIT_MATRIX;

/* Evaluate the sources at the nodes of the first `length` of a step of length h. */
static void sample_sources(State *s, real h, real length, DenseOutput dense)
{
    const Job *job = s->job;
    for (int k = 0; k < NODES; k++) {
        const real elapsed = (NODE[k] + 1) / 2 * length;
        dense(s, h, elapsed / h, s->stage);
        set_point(s, s->t + elapsed, s->stage);
        job->sources(s->stage, s->p, s->sources + 2 * k * job->delays);
        for (int64_t i = 0; i < job->delays; i++) {
            s->readings[k * job->delays + i] = s->p[job->delay_slot[i]];
        }
    }
}

/* Give the polynomial through values that lie `stride` apart, and return their largest size. */
static inline double fit(const real *values, int64_t stride, int l, double *c)
{
    const double middle = LANE(values[NODES / 2 * stride], l); /* so that a constant is exact */
    double offset[NODES];
    double largest = 0;
    for (int k = 0; k < NODES; k++) {
        offset[k] = LANE(values[k * stride], l) - middle;
        largest = fabs(offset[k] + middle) > largest ? fabs(offset[k] + middle) : largest;
    }
    for (int power = 0; power < NODES; power++) {
        c[power] = power ? 0 : middle;
        for (int k = 0; k < NODES; k++) {
            c[power] += FIT[power * NODES + k] * offset[k];
        }
    }
    return largest;
}

/* The error that source i may have where it is as large as `size`. */
static inline double source_tolerance(const State *s, int l, int64_t i, double size)
{
    const int64_t stride = 2 * s->job->delays;
    const double first = LANE(s->sources[2 * i + 1], l);
    const double last = LANE(s->sources[(NODES - 1) * stride + 2 * i + 1], l);
    return s->job->rtol * size + SOURCE_ROUNDING * (first + last) + DBL_MIN;
}

static inline double worse(double error, double other)
{
    return other > error || other != other ? other : error;
}

/* A step that is longer than a dead time reads its own piece. Return how far what it read is from
   what it gave, in tolerances. */
static double self_misfit(State *s, int l, double length)
{
    const int64_t stride = 2 * s->job->delays;
    const double t = LANE(s->t, l);
    double misfit = 0;
    for (int64_t i = 0; i < s->job->delays; i++) {
        Line *const line = line_of(s, l, i);
        if (line->length == 0 || line->length >= length - instant(s->job, t + length)) {
            continue;
        }
        double *const read = piece_at(s, l, s->history[l].end - !s->history[l].has_trial);
        double c[NODES];
        double slope;
        const double size = fit(s->sources + 2 * i, stride, l, c);
        for (int k = 1; k < NODES; k++) {
            const double elapsed = (NODE[k] + 1) / 2 * (length - line->length);
            const double given = polynomial(c, 2 * elapsed / length - 1);
            const double apart = fabs(source_at(read, i, t + elapsed, &slope) - given);
            misfit = worse(misfit, apart / source_tolerance(s, l, i, size));
        }
    }
    return misfit;
}

/* Write the piece of the step that was tried, and return its error in tolerances: the size of its
   last two terms in Chebyshev's polynomials. */
static double write_piece(State *s, int l, double length)
{
    double *const piece = piece_at(s, l, s->history[l].end);
    double error = 0;
    piece[0] = LANE(s->t, l);
    piece[1] = length;
    for (int64_t i = 0; i < s->job->delays; i++) {
        double *const c = line_in(piece, i);
        const Line *const line = line_of(s, l, i);
        const double size = fit(s->sources + 2 * i, 2 * s->job->delays, l, c);
        const double tail = (fabs(c[NODES - 1]) + 2 * fabs(c[NODES - 2])) / (1 << (NODES - 2));
        if (line->length > 0) {
            error = worse(error, tail / source_tolerance(s, l, i, size + PEAK_SHARE * line->peak));
        }
    }
    return error;
}

/* A long step can pass a narrow pulse that comes out of a delay between its stages. So return how
   far the pieces that it covers are from what it saw at its nodes. */
static double unseen_error(State *s, int l, double length)
{
    const double t = LANE(s->t, l);
    double error = 0;
    for (int64_t i = 0; i < s->job->delays; i++) {
        Line *const line = line_of(s, l, i);
        if (line->length == 0) {
            continue;
        }
        const double from = t - line->length;
        const int64_t first = find_piece(s, l, line, from + instant(s->job, t));
        const int64_t last = find_piece(s, l, line, from + length - instant(s->job, t + length));
        if (last - first < 2) {
            continue;
        }
        double seen[NODES];
        const double size = fit(s->readings + i, s->job->delays, l, seen);
        const double allowed =
            UNSEEN_TOLERANCES * source_tolerance(s, l, i, size + PEAK_SHARE * line->peak);
        for (int64_t k = first + 1; k < last; k++) {
            double *const piece = piece_at(s, l, k);
            const double u = 2 * (piece[0] + piece[1] / 2 - from) / length - 1;
            error = worse(error, fabs(line_in(piece, i)[0] - polynomial(seen, u)) / allowed);
        }
    }
    return error;
}

/* Return the order of the break between two pieces of source i, where one of `cause` came out. */
static int order_between(State *s, int l, int64_t i, double *before, double *after, int cause)
{
    const double *const c = line_in(after, i);
    const double later = after[0] + fmax(before[1], after[1]) / 2;
    const double start = polynomial(c, -1);
    const double size = fmax(fabs(start), fabs(polynomial(c, 1)));
    const double allowed = source_tolerance(s, l, i, size + PEAK_SHARE * line_of(s, l, i)->peak);
    double slope;
    if (fabs(source_at(before, i, after[0], &slope) - start) > allowed) {
        return 0;
    }
    const double continued = polynomial(line_in(before, i), place_in(before, later));
    return fabs(continued - polynomial(c, place_in(after, later))) <= allowed ? NO_BREAK
                                                                              : cause + 1;
}

/* Keep the piece that was written, and drop those that are out of reach. */
static void keep_piece(State *s, int l)
{
    History *const history = s->history + l;
    double *const piece = piece_at(s, l, history->end);
    double *const before = piece_at(s, l, history->end - 1);
    for (int64_t i = 0; i < s->job->delays; i++) {
        double *const c = line_in(piece, i);
        Line *const line = line_of(s, l, i);
        c[NODES] = NO_BREAK;
        if (history->rough < NO_BREAK) {
            c[NODES] = order_between(s, l, i, before, piece, history->rough);
        }
        line->peak = fmax(line->peak, fabs(c[0]));
    }
    history->rough = NO_BREAK;
    history->end++;
    while (history->first + 1 < history->end
           && piece_at(s, l, history->first + 1)[0] < piece[0] - history->longest) {
        history->first++;
    }
    if (!make_room(s, l)) {
        history->end--;
        give_up(s, l, NO_MEMORY, 0);
    }
}
