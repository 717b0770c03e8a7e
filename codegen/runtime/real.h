/* The number type of kernels: one double, or one for each of LANES runs. With lanes it is a vector
   of GCC and clang, on which arithmetic works as on a double. Beyond that:

   R(value)           the same number in every lane
   LANE(value, l)     the double of one lane
   WHERE(test, a, b)  a or b, lane by lane
   ANY(test)          whether the test holds in some lane
   r_exp and so on    the functions of libm, lane by lane */
#include <math.h>

#define WIDTH (LANES > 4 ? LANES : 4) /* doubles in a block */
typedef double block __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef long long mask __attribute__((vector_size(8 * WIDTH)));

/* The bits that are set in some part. */
static inline long long all_bits(mask parts)
{
#if LANES == 8
    typedef long long half __attribute__((vector_size(32)));
    const half either = (half){parts[0], parts[1], parts[2], parts[3]}
                        | (half){parts[4], parts[5], parts[6], parts[7]};
#else
    const mask either = parts;
#endif
    return either[0] | either[1] | either[2] | either[3];
}

/* clang-format off */
#if LANES == 1
typedef double real;
#define R(value) (value)
#define LANE(value, l) (value)
#define WHERE(test, a, b) ((test) ? (a) : (b))
#define ANY(test) (test)
#define LIFT1(f) static inline real r_##f(real a) { return f(a); }
#define LIFT2(f) static inline real r_##f(real a, real b) { return f(a, b); }
#else
typedef block real;
#if LANES == 4
#define R(value) ((real){value, value, value, value})
#else
#define R(value) ((real){value, value, value, value, value, value, value, value})
#endif
#define LANE(value, l) ((value)[l])
#define WHERE(test, a, b) ((real)(((mask)(test) & (mask)(a)) | (~(mask)(test) & (mask)(b))))
#define ANY(test) (all_bits((mask)(test)) != 0)
#define BY_LANE(call) { real r; for (int l = 0; l < LANES; l++) r[l] = call; return r; }
#define LIFT1(f) static inline real r_##f(real a) BY_LANE(f(a[l]))
#define LIFT2(f) static inline real r_##f(real a, real b) BY_LANE(f(a[l], b[l]))
#endif
/* clang-format on */

/* The result takes the sign of b, as in sympy and NumPy. */
static inline double mod(double a, double b)
{
    const double r = fmod(a, b);
    return r != 0 && (r < 0) != (b < 0) ? r + b : r;
}

/* clang-format off */
LIFT1(exp) LIFT1(expm1) LIFT1(log) LIFT1(log1p) LIFT1(sqrt) LIFT1(floor)
LIFT1(sin) LIFT1(cos) LIFT1(tan) LIFT1(asin) LIFT1(acos) LIFT1(atan)
LIFT1(sinh) LIFT1(cosh) LIFT1(tanh) LIFT1(asinh) LIFT1(acosh) LIFT1(atanh)
LIFT1(erf) LIFT1(erfc) LIFT2(pow) LIFT2(atan2) LIFT2(mod)
/* clang-format on */

#if LANES == 1
LIFT1(fabs)
#else
static inline real r_fabs(real a)
{
    return (real)((mask)a & ~(mask)R(-0.0));
}
#endif

/* Unlike fmin and fmax, these pass NaN on. */
static inline real r_min(real a, real b)
{
    return WHERE((a < b) | (a != a), a, b);
}
static inline real r_max(real a, real b)
{
    return WHERE((a > b) | (a != a), a, b);
}

/* a * b, but zero if either is zero, whatever the other is. */
static inline real r_gate(real a, real b)
{
    return WHERE((a == R(0.0)) | (b == R(0.0)), R(0.0), a * b);
}

/* Choose by the sign of s. NaN stays NaN. */
static inline real r_pick(real s, real above, real at, real below)
{
    return WHERE(s > R(0.0), above, WHERE(s < R(0.0), below, WHERE(s == R(0.0), at, s)));
}

/* Value number i, or the nearest if there is none. */
static inline real r_entry(const real *values, int count, real i)
{
    real chosen = R(0.0);
    for (int l = 0; l < LANES; l++) {
        const double at = LANE(i, l);
        LANE(chosen, l) = LANE(values[at >= count ? count - 1 : at > 0 ? (int)at : 0], l);
    }
    return chosen;
}

/* i at point i, straight between points, and at most `overhang` beyond the ends. */
static inline real r_position(const real *points, int count, real a, double overhang)
{
    real found = R(0.0);
    for (int l = 0; l < LANES; l++) {
        int low = 0;
        for (int high = count - 1; high - low > 1;) {
            const int middle = (low + high) / 2;
            if (LANE(a, l) < LANE(points[middle], l)) {
                high = middle;
            } else {
                low = middle;
            }
        }
        const double start = LANE(points[low], l);
        LANE(found, l) = low + (LANE(a, l) - start) / (LANE(points[low + 1], l) - start);
    }
    return r_min(r_max(found, R(-overhang)), R(count - 1 + overhang));
}

#define KERNEL(name) void name(const real *x, const real *p, real *restrict out)

/* A kernel for `count` points, each with nx states, np slots and n results. */
#define BATCH(name)                                                                                \
    void name##_batch(const real *x, const real *p, real *out, long count, long nx, long np,       \
                      long n)                                                                      \
    {                                                                                              \
        for (long i = 0; i < count; i++)                                                           \
            name(x + i * nx, p + i * np, out + i * n);                                             \
    }
