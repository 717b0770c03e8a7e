/* The past that delays read. Each accepted step adds a piece: for each delay, a polynomial in time
   through the values of its source at NODES places. Pieces that no delay can reach are dropped.

   A jump or a kink in a source is a break. It comes out one dead time later, and a step ends there.
   Its order is that of the derivative that jumps. Each passage through a state raises the order,
   until it no longer matters. See Bellen and Zennaro, Numerical Methods for Delay Differential
   Equations (2003). solver/history.py does the same for SciPy.

   A piece is its start and its length, and then for each delay NODES coefficients and the order of
   the break at its start. The polynomials take -1 at the start and 1 at the end. */

static inline int64_t piece_size(const Job *job)
{
    return PIECE_HEAD + job->delays * (NODES + 1);
}

static inline double *piece_at(const State *s, int l, int64_t k)
{
    const History *const history = s->history + l;
    return history->pieces + (k & (history->capacity - 1)) * piece_size(s->job);
}

static inline double *line_in(double *piece, int64_t i)
{
    return piece + PIECE_HEAD + i * (NODES + 1);
}

static inline Line *line_of(const State *s, int l, int64_t i)
{
    return s->lines + l * s->job->delays + i;
}

static inline double polynomial(const double *c, double u)
{
    double value = c[NODES - 1];
    for (int k = NODES - 2; k >= 0; k--) {
        value = value * u + c[k];
    }
    return value;
}

static inline double place_in(const double *piece, double t)
{
    return 2 * (t - piece[0]) / piece[1] - 1;
}

/* Return source i at time t, and give its slope. Beyond the piece, it follows the tangent. */
static inline double source_at(double *piece, int64_t i, double t, double *slope)
{
    const double *const c = line_in(piece, i);
    const double scale = 2 / piece[1];
    const double place = (t - piece[0]) * scale - 1;
    const double u = place > 1 ? 1 : place < -1 ? -1 : place;
    double value = c[NODES - 1];
    double rise = 0;
    for (int k = NODES - 2; k >= 0; k--) {
        rise = rise * u + value;
        value = value * u + c[k];
    }
    *slope = rise * scale;
    return value + rise * (place - u);
}

/* Return the index of the piece that holds time t, searching from the one that was read last. */
static inline int64_t find_piece(const State *s, int l, Line *line, double t)
{
    const History *const history = s->history + l;
    const int64_t last = history->end - !history->has_trial;
    int64_t k = line->cursor < history->first ? history->first : line->cursor;
    k = k > last ? last : k;
    while (k > history->first && piece_at(s, l, k)[0] > t) {
        k--;
    }
    while (k < last && piece_at(s, l, k + 1)[0] <= t) {
        k++;
    }
    return line->cursor = k;
}

/* Put what comes out of each delay at time t into p, with its slope. */
static void read_history(State *s, real t)
{
    const Job *job = s->job;
    EACH_LANE(l) {
        /* A break at either end of the step is seen from the inside. */
        const double earliest = LANE(s->t, l) + instant(job, LANE(s->t, l));
        const double latest = LANE(s->until, l) - instant(job, LANE(s->until, l));
        double side = LANE(t, l) < latest ? LANE(t, l) : latest;
        side = side > earliest ? side : earliest;
        for (int64_t i = 0; i < job->delays; i++) {
            Line *const line = line_of(s, l, i);
            double value = 0;
            double slope = 0;
            if (line->length > 0) {
                double *const piece = piece_at(s, l, find_piece(s, l, line, side - line->length));
                value = source_at(piece, i, LANE(t, l) - line->length, &slope);
            }
            LANE(s->p[job->delay_slot[i]], l) = value;
            LANE(s->p[job->delay_slot[i] + 1], l) = slope;
        }
    }
}

/* Set how far a lane may step. Returns the lowest order of the breaks that come out now. */
static int pass_breaks(State *s, int l)
{
    const History *const history = s->history + l;
    const double t = LANE(s->t, l);
    const double just_after = t + instant(s->job, t);
    double until = s->segment_end;
    int lowest = NO_BREAK;
    for (int64_t i = 0; i < s->job->delays; i++) {
        Line *const line = line_of(s, l, i);
        for (; line->length > 0 && line->next_break < history->end; line->next_break++) {
            double *const piece = piece_at(s, l, line->next_break);
            const int order = (int)line_in(piece, i)[NODES];
            if (order < NO_BREAK && piece[0] + line->length > just_after) {
                until = fmin(until, piece[0] + line->length);
                break;
            }
            lowest = order < lowest ? order : lowest;
        }
    }
    LANE(s->until, l) = s->segment_end - until > instant(s->job, until) ? until : s->segment_end;
    return lowest;
}

/* Note that the sources may break here. Whether they do shows only once the next step is taken, so
   that one ends before a break could come out. */
static void expect_break(State *s, int l, int order)
{
    History *const history = s->history + l;
    const double soonest = LANE(s->t, l) + history->shortest;
    history->rough = order < history->rough ? order : history->rough;
    if (LANE(s->until, l) - soonest > instant(s->job, soonest)) {
        LANE(s->until, l) = soonest;
    }
}

/* Make room for one more piece than there is. Returns 0 if there is no memory for that. */
static int make_room(State *s, int l)
{
    History *const history = s->history + l;
    const int64_t size = piece_size(s->job);
    int64_t capacity = history->capacity ? history->capacity : 2;
    while (history->end - history->first >= capacity) {
        capacity *= 2;
    }
    if (capacity == history->capacity) {
        return 1;
    }
    double *const pieces = malloc(capacity * size * sizeof(double));
    if (!pieces) {
        return 0;
    }
    for (int64_t k = history->first; k < history->end && history->pieces; k++) {
        memcpy(pieces + (k & (capacity - 1)) * size, piece_at(s, l, k), size * sizeof(double));
    }
    free(history->pieces);
    history->pieces = pieces;
    history->capacity = capacity;
    return 1;
}

/* Take over the pieces from before the start. Returns 0 if there is no memory for them. */
static int begin_history(State *s, int l)
{
    const Job *job = s->job;
    History *const history = s->history + l;
    *history = (History){.end = job->past_length[l], .rough = NO_BREAK, .shortest = INFINITY};
    if (!make_room(s, l)) {
        return 0;
    }
    memcpy(history->pieces, job->past[l], history->end * piece_size(job) * sizeof(double));
    for (int64_t i = 0; i < job->delays; i++) {
        Line *const line = line_of(s, l, i);
        line->length = LANE(job->dead_times[i], l);
        if (line->length > 0) {
            history->shortest = fmin(history->shortest, line->length);
            history->longest = fmax(history->longest, line->length);
        }
    }
    return 1;
}

/* Copy a lane's pieces to `out`, unless that is null, and return how many there are. */
int64_t copy_history(State *s, int l, double *out)
{
    const History *const history = s->history + l;
    const int64_t size = piece_size(s->job);
    for (int64_t k = history->first; out && k < history->end; k++) {
        memcpy(out + (k - history->first) * size, piece_at(s, l, k), size * sizeof(double));
    }
    return history->end - history->first;
}
