/* The default BFGS of jaxbfgs in scalar C, with gradients written out: the same first step and
 * search, and the same update on H in place of its factor. It stops at f_target, and has no
 * stationarity test and no restarts. */
#include <float.h>
#include <math.h>
#include <string.h>

#define MAX_N 32
#define INLINE static inline __attribute__((always_inline))
#define EACH(i) for (int i = 0; i < n; i++)

INLINE double dot(int n, const double *a, const double *b) {
    double sum = 0;
    EACH(i) sum += a[i] * b[i];
    return sum;
}

INLINE double within(double factor, double least, double most) {
    return factor > 0 && factor < most ? (factor > least ? factor : least) : most;
}

INLINE double evaluate(int problem, int n, const double *x, double *g) {
    double f = 0;
    if (problem == 0) {
        double r = x[1] - x[0] * x[0], w = r >= 0 ? 8 : -8;
        g[0] = -2 * x[0] * w - 2 * (1 - x[0]);
        g[1] = w;
        f = w * r + (1 - x[0]) * (1 - x[0]);
    } else if (problem == 1) {
        double length = sqrt(dot(n, x, x)), scale = 8 / length;
        EACH(i) g[i] = scale * x[i];
        g[0] += 7;
        f = 8 * length + 7 * x[0];
    } else if (problem == 2) {
        g[0] = 0;
        for (int i = 0; i < n - 1; i++) {
            double r = x[i + 1] - x[i] * x[i];
            f += 100 * r * r + (1 - x[i]) * (1 - x[i]);
            g[i] -= 400 * r * x[i] + 2 * (1 - x[i]);
            g[i + 1] = 200 * r;
        }
    } else {
        double square = 0;
        for (int i = 0; i < n; i += 2) square += x[i] * x[i];
        double length = sqrt(square), scale = 2 + 1 / length;
        EACH(i) g[i] = (i % 2 ? 2 : scale) * x[i];
        f = length + dot(n, x, x);
    }
    return f;
}

INLINE double minimize(int problem, int n, const double *start, double f_target) {
    double x[MAX_N], g[MAX_N], p[MAX_N], z[MAX_N], h[MAX_N], y[MAX_N], u[MAX_N], q[MAX_N];
    double Hg[MAX_N], H[MAX_N * MAX_N], gain = 0;
    EACH(i) x[i] = start[i];
    double f = evaluate(problem, n, x, g), scale = 0.3819 * sqrt(dot(n, x, x) / dot(n, g, g));
    memset(H, 0, n * n * sizeof(double));
    EACH(i) H[i * n + i] = scale, p[i] = -scale * g[i];

    for (int iteration = 0; iteration < 10000; iteration++) {
        double slope = dot(n, g, p), t = within(gain / slope, 0.01, 1), low = 0, high = INFINITY, value;
        if (!(slope < 0)) return f;
        for (int trial = 0;; trial++) {
            EACH(i) z[i] = x[i] + t * p[i];
            value = evaluate(problem, n, z, h);
            if (value <= f_target) return value;
            double rise = value - f, end = dot(n, h, p);
            int armijo = rise < 1e-4 * t * slope;
            if (armijo && end > 0.5 * slope) break;
            if (armijo) low = t; else high = t;
            if (trial > 126 || (high - low) * slope >= -0.25 * DBL_EPSILON * fabs(f)) return f;
            if (low == 0) t *= within(0.5 * t * slope / (t * slope - rise), 0.01, 0.5);
            else if (high < INFINITY) t = sqrt(low * high);
            else t *= within(slope / (slope - end), 2, 16);
        }
        gain = t * slope;
        double factor = iteration == 0 && t > 1 ? t : t > 4 ? t / 4 : 1;
        if (factor != 1) EACH(i) EACH(j) H[i * n + j] *= factor;
        EACH(i) Hg[i] = 0;
        EACH(j) EACH(i) Hg[i] += H[j * n + i] * h[j];
        EACH(i) y[i] = h[i] - g[i], u[i] = Hg[i] + factor * p[i];
        double py = dot(n, p, y), total = t * py + dot(n, y, u), c = 1 / total, ratio = total / py;
        EACH(i) q[i] = ratio * p[i] - u[i];
        EACH(i) EACH(j) H[i * n + j] += c * (q[i] * q[j] - u[i] * u[j]);
        double along_u = c * dot(n, u, h), along_q = c * dot(n, q, h);
        EACH(i) p[i] = along_u * u[i] - along_q * q[i] - Hg[i], x[i] = z[i], g[i] = h[i];
        f = value;
    }
    return f;
}

/* Each problem gets its own copy of the solver, with the dimension known to the compiler. */
void solve_all(int problem, int trials, const double *starts, double f_target, double *values) {
    for (int k = 0; k < trials; k++) {
        if (problem == 0) values[k] = minimize(0, 2, starts + 2 * k, f_target);
        if (problem == 1) values[k] = minimize(1, 8, starts + 8 * k, f_target);
        if (problem == 2) values[k] = minimize(2, 8, starts + 8 * k, f_target);
        if (problem == 3) values[k] = minimize(3, 32, starts + 32 * k, f_target);
    }
}
