/* Sums in extended precision, as pairs of doubles, like those of design/linalg/extended.py. */
#include <stdint.h>

typedef struct {
    double high;
    double low;
} Extended;

static inline void add_exactly(Extended *sum, double term)
{
    const double high = sum->high + term;
    const double from_term = high - sum->high;
    sum->low += (sum->high - (high - from_term)) + (term - from_term);
    sum->high = high;
}

/* The first 26 bits. A product of two such numbers is exact, whether or not it is fused. */
static inline double leading_bits(double value)
{
    union {
        double value;
        uint64_t bits;
    } number = {value};
    number.bits &= UINT64_MAX << 27;
    return number.value;
}

static inline void add_product(Extended *sum, double a, double b)
{
    const double a_high = leading_bits(a);
    const double b_high = leading_bits(b);
    add_exactly(sum, a_high * b_high);
    sum->low += a_high * (b - b_high) + (a - a_high) * b;
}

/* The product of a row and a column, whose entries lie `stride` apart. */
static inline Extended dot(int n, const double *row, const double *column, int stride)
{
    Extended sum = {0};
    for (int j = 0; j < n; j++) {
        add_product(&sum, row[j], column[j * stride]);
    }
    return sum;
}

static inline double rounded(Extended sum)
{
    return sum.high + sum.low;
}
