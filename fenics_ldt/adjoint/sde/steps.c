/* Time steps of an SDE: x' = x + k, with k = h theta b(x + k) + load,
   and load = h (1 - theta) b(x) + sqrt(h) sigma(x) xi. Above `march`, h stands for h theta.

   The code before this defines the sizes STATE, MODES, WIDTH = STATE + MODES, OUTPUTS, CONSTANTS
   and SERIES, and three functions of w = (x, xi) and c = (time, series, parameters), which TSFC makes from UFL:
     value(out, w, c)                 out = (b, running observable, sigma xi, observable)
     slope(out, w, c, dw)             its derivative along dw
     curvature(out, w, c, dw, dv)     its second derivative along dw and dv
   In arrays of several paths, the path is the last index. */

#define RUNNING STATE
#define LOAD (STATE + 1)
#define OBSERVABLE (2 * STATE + 1)
#define LANES 64
#define EACH(i) for (int i = 0; i < STATE; i++)
#define EACH_LANE(l) for (int l = 0; l < lanes; l++)
#define EACH_COLUMN(m) for (int m = 0; m < columns; m++)
#define SWAP(a, b) do { double held = a; a = b; b = held; } while (0)

/* After c, `parameters` has a row of the series' values for each time, and one for the noise of each step. */
INLINE void set_time(double *c, double time, const double *parameters, long row)
{
    c[0] = time;
    for (int i = 0; i < SERIES; i++) c[1 + i] = parameters[CONSTANTS + row * SERIES + i];
}

/* Written whole each time: GCC 12 at -O3 can lose the store that would reset a single entry. */
INLINE void unit(double *direction, int j) { for (int i = 0; i < WIDTH; i++) direction[i] = i == j; }

INLINE void partial(double *out, const double *w, const double *c, int j)
{
    double dw[WIDTH];
    unit(dw, j);
    slope(out, w, c, dw);
}

/* Gaussian elimination with pivoting, for the columns of `b`. Returns the sign of the determinant. */
INLINE int eliminate(double a[STATE][STATE], int columns, double *restrict b)
{
    int sign = 1;
    EACH(i) {
        int pivot = i;
        for (int j = i + 1; j < STATE; j++)
            if (fabs(a[j][i]) > fabs(a[pivot][i])) pivot = j;
        if (pivot != i) {
            EACH(m) SWAP(a[i][m], a[pivot][m]);
            EACH_COLUMN(m) SWAP(b[i * columns + m], b[pivot * columns + m]);
            sign = -sign;
        }
        sign *= a[i][i] < 0 ? -1 : a[i][i] != 0;
        for (int j = i + 1; j < STATE; j++) {
            if (a[j][i] == 0) continue; /* Large systems are mostly sparse. */
            double factor = a[j][i] / a[i][i];
            for (int m = i; m < STATE; m++) a[j][m] -= factor * a[i][m];
            EACH_COLUMN(m) b[j * columns + m] -= factor * b[i * columns + m];
        }
    }
    for (int i = STATE - 1; i >= 0; i--) {
        for (int j = i + 1; j < STATE; j++)
            if (a[i][j] != 0) EACH_COLUMN(m) b[i * columns + m] -= a[i][j] * b[j * columns + m];
        EACH_COLUMN(m) b[i * columns + m] /= a[i][i];
    }
    return sign;
}

static double defect(double *r, double *w, const double *x, const double *k, const double *load,
                     double h, const double *c)
{
    double out[OUTPUTS], size = 0;
    EACH(i) w[i] = x[i] + k[i];
    value(out, w, c);
    EACH(i) { r[i] = k[i] - h * out[i] - load[i]; size += fabs(r[i]); }
    return size;
}

/* Damped Newton for one path. A root with a negative determinant lies beyond a blow-up. */
static int newton(const double *x, double *k, const double *load, double h, const double *c)
{
    double w[WIDTH] = {0}, out[OUTPUTS], r[STATE], step[STATE], a[STATE][STATE];
    EACH(i) k[i] = 0;
    double size = defect(r, w, x, k, load, h, c);
    for (int iteration = 0; iteration < 60; iteration++) {
        EACH(j) {
            partial(out, w, c, j);
            EACH(i) a[i][j] = (i == j) - h * out[i];
        }
        EACH(i) step[i] = r[i];
        int positive = eliminate(a, 1, step) > 0, settled = 1;
        double change = 0, scale = 0, length = 1, next;
        EACH(i) {
            k[i] -= step[i];
            settled &= fabs(step[i]) <= 1e-12 * (fabs(x[i]) + fabs(k[i]));
            change += fabs(step[i]); scale += fabs(x[i]) + fabs(k[i]);
        }
        if (!isfinite(change)) return 0;
        if (settled) return positive;
        while (!((next = defect(r, w, x, k, load, h, c)) < size)) {
            if (change <= 1e-10 * scale) return positive; /* Rounding errors alone are left. */
            if ((length /= 2) < 1e-6) return 0;
            EACH(i) k[i] += length * step[i];
        }
        size = next;
    }
    return 0;
}

/* Fixed-point iteration, in vector instructions over the paths, with Newton for those it fails. */
INLINE void increments(int lanes, double x[STATE][LANES], double k[STATE][LANES], double load[STATE][LANES],
                       double h, const double *c)
{
    double excess[LANES];
    for (int iteration = 0; iteration < 10; iteration++) {
        double unsettled = 0;
        EACH_LANE(l) {
            double w[WIDTH] = {0}, out[OUTPUTS], over = 0;
            EACH(i) w[i] = x[i][l] + k[i][l];
            value(out, w, c);
            EACH(i) {
                double next = h * out[i] + load[i][l];
                over += fabs(next - k[i][l]) < 1e-13 * (fabs(x[i][l]) + fabs(next)) + 1e-300 ? 0 : 1;
                k[i][l] = next;
            }
            excess[l] = over;
        }
        if (lanes == 1) unsettled = excess[0];
        else {
#pragma omp simd reduction(+ : unsettled)
            EACH_LANE(l) unsettled += excess[l];
        }
        if (unsettled == 0) return;
    }
    EACH_LANE(l) {
        if (excess[l] == 0) continue;
        double start[STATE], step[STATE], push[STATE];
        EACH(i) { start[i] = x[i][l]; push[i] = load[i][l]; }
        int solved = newton(start, step, push, h, c);
        EACH(i) k[i][l] = solved ? step[i] : NAN;
    }
}

INLINE void march_paths(long steps, long paths, long keep, double theta, const double *times,
                        const double *parameters, const double *noise, double *states, double *observed)
{
    double c[CONSTANTS], middle[CONSTANTS], x[STATE][LANES], k[STATE][LANES], load[STATE][LANES], total[LANES];
    for (int i = 0; i < CONSTANTS; i++) c[i] = middle[i] = parameters[i];
    for (long first = 0; first < paths; first += LANES) {
        int lanes = paths - first < LANES ? paths - first : LANES;
        EACH_LANE(l) { total[l] = 0; EACH(i) x[i][l] = states[i * paths + first + l]; }
        for (long n = 0; n < steps; n++) {
            double h = times[n + 1] - times[n], root = sqrt(h);
            set_time(c, times[n], parameters, 2 * n);
            set_time(middle, times[n] + (theta == 0 ? 0 : h / 2), parameters, 2 * n + 1);
            double weight = (1 - theta) * h + (n ? theta * (times[n] - times[n - 1]) : 0);
            EACH_LANE(l) {
                double w[WIDTH], out[OUTPUTS], noisy[OUTPUTS];
                EACH(i) w[i] = x[i][l];
                for (int j = 0; j < MODES; j++) w[STATE + j] = noise[(n * MODES + j) * paths + first + l];
                value(out, w, c);
                value(noisy, w, middle);
                total[l] += weight * out[RUNNING];
                EACH(i) {
                    load[i][l] = (1 - theta) * h * out[i] + root * noisy[LOAD + i];
                    k[i][l] = load[i][l] + theta * h * out[i];
                }
            }
            set_time(c, times[n + 1], parameters, 2 * n + 2);
            if (theta > 0) increments(lanes, x, k, load, theta * h, c);
            EACH(i) EACH_LANE(l) x[i][l] += k[i][l];
            if (keep) EACH(i) EACH_LANE(l) states[((n + 1) * STATE + i) * paths + first + l] = x[i][l];
        }
        double weight = theta * (times[steps] - times[steps - 1]);
        EACH_LANE(l) {
            double w[WIDTH] = {0}, out[OUTPUTS], size = 0;
            EACH(i) { w[i] = x[i][l]; size += w[i]; }
            value(out, w, c);
            observed[first + l] = isfinite(size) ? total[l] + weight * out[RUNNING] + out[OBSERVABLE] : NAN;
        }
    }
}

/* `states` holds the initial states, and takes all later ones if `keep`. A failed path gives NaN. */
void march(long steps, long paths, long keep, double theta, const double *times, const double *parameters,
           const double *noise, double *states, double *observed)
{
    /* A copy compiled for one path has no loops over lanes, and keeps the state in registers. */
    if (paths == 1) march_paths(steps, 1, keep, theta, times, parameters, noise, states, observed);
    else march_paths(steps, paths, keep, theta, times, parameters, noise, states, observed);
}
