/* The choice between the explicit methods of orders 5 and 8, and the step of order 8.

   That step costs two of the other, and ends at each output. So it is tried after a window of steps
   that were smooth, and that seldom met an output or the end of a segment. It stays while it has
   the better pace, but the other is measured again now and then. Whatever is hard, such as a switch
   or a pole, is left to the method of order 5. */

enum {
    STEPS_FOR_A_STOP = 2,     /* a trial needs more steps than this for each output or breakpoint */
    LONGEST_SPELL = 64,       /* windows of order 8, until order 5 is measured again */
    LONGEST_ORDER_WAIT = 64,  /* windows until the next trial, after many that were lost */
    MOST_HIGH_REJECTIONS = 3, /* in a row; more hint at something that is not smooth */
};
static const double HIGH_COST = 1.8;   /* in steps of order 5, with the work around them */
static const double HIGH_STRIDE = 2.5; /* its first step, in those of order 5 */

static void use_order(State *s, int l, int is_high)
{
    Order *const order = &s->lane[l].order;
    if (is_high != order->is_high) {
        LANE(s->h_next, l) *= is_high ? HIGH_STRIDE : 1 / HIGH_STRIDE;
        order->windows = 0;
    }
    order->is_high = is_high;
    order->steps = 0;
    order->stops = 0;
    order->progress = 0;
}

static void judge_order(State *s, int l)
{
    Order *const order = &s->lane[l].order;
    const double pace = order->progress / (order->is_high ? HIGH_COST : 1);
    order->windows++;
    if (!order->is_high) {
        order->low_pace = pace;
        use_order(s, l, order->windows > order->wait && order->stops * STEPS_FOR_A_STOP < WINDOW);
        return;
    }
    const int has_lost = pace < order->low_pace;
    if (has_lost && order->windows == 1 && order->wait < LONGEST_ORDER_WAIT) {
        order->wait = 2 * order->wait + 1;
    } else if (order->windows == LONGEST_SPELL) {
        order->wait = 0;
    }
    use_order(s, l, !has_lost && order->windows < LONGEST_SPELL);
}

/* Count an explicit step that covered the time `progress`, and perhaps met a stop. */
static inline void choose_order(State *s, int l, double progress, int stops, int smooth)
{
    Order *const order = &s->lane[l].order;
    if (!smooth || s->lane[l].stiff || s->job->may_have_bumps) {
        use_order(s, l, 0);
        return;
    }
    order->progress += progress;
    order->stops += stops;
    if (++order->steps == WINDOW) {
        judge_order(s, l);
    }
}
