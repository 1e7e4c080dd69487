/* Derivatives along one path, in the terms of basics.c and steps.c, which come before this.

   The path is `states` and `noise`. Row n of `weights` multiplies the outputs at time n in the Lagrangian. */

#define PATH long steps, double theta, const double *times, const double *parameters, \
             const double states[][STATE], const double noise[][MODES]
#define POINT(p, n) Point p; locate(&p, n, steps, theta, times, parameters, states, noise)

/* The arguments at one time: sigma takes `middle`, and the other outputs `c`. `h` is the next step, or 0. */
typedef struct { double w[WIDTH], c[CONSTANTS], middle[CONSTANTS], h; } Point;

INLINE void locate(Point *p, long n, PATH)
{
    EACH(i) p->w[i] = states[n][i];
    for (int j = 0; j < MODES; j++) p->w[STATE + j] = n < steps ? noise[n][j] : 0;
    for (int i = 0; i < CONSTANTS; i++) p->c[i] = p->middle[i] = parameters[i];
    p->h = n < steps ? times[n + 1] - times[n] : 0;
    set_time(p->c, times[n], parameters, 2 * n);
    set_time(p->middle, times[n] + (theta == 0 ? 0 : p->h / 2), parameters, 2 * n + (n < steps));
}

/* The adjoints of the initial state and of the noise, and the weights. Returns 0 if a step's Jacobian is singular. */
int cotangents(PATH, double *by_start, double by_noise[][MODES], double weights[][OUTPUTS])
{
    double multiplier[STATE] = {0}, a[STATE][STATE], y[WIDTH] = {0}, out[OUTPUTS];
    for (long n = steps; n >= 0; n--) {
        POINT(p, n);
        double after = (1 - theta) * p.h, before = n ? theta * (times[n] - times[n - 1]) : 0, *weight = weights[n];
        EACH(i) { weight[i] = after * multiplier[i]; weight[LOAD + i] = sqrt(p.h) * multiplier[i]; }
        weight[RUNNING] = after + before;
        weight[OBSERVABLE] = n == steps;
        if (n < steps) {
            for (int j = 0; j < WIDTH; j++) {
                partial(out, p.w, p.middle, j);
                y[j] = 0;
                EACH(i) y[j] += weight[LOAD + i] * out[LOAD + i];
            }
            for (int j = 0; j < MODES; j++) by_noise[n][j] = y[STATE + j];
        }
        EACH(j) {
            partial(out, p.w, p.c, j);
            double sum = y[j] + weight[RUNNING] * out[RUNNING] + (n == steps ? out[OBSERVABLE] : 0);
            EACH(i) { sum += weight[i] * out[i]; a[j][i] = (i == j) - before * out[i]; }
            multiplier[j] += sum;
        }
        if (before == 0) continue;
        if (!eliminate(a, 1, multiplier)) return 0;
        EACH(i) weight[i] += before * multiplier[i];
    }
    EACH(i) by_start[i] = multiplier[i];
    return 1;
}

/* The Jacobian of each step by (x, xi). */
void transitions(PATH, double result[][STATE][WIDTH])
{
    double a[STATE][STATE], out[OUTPUTS];
    for (long n = 0; n < steps; n++) {
        POINT(p, n);
        POINT(next, n + 1);
        for (int j = 0; j < WIDTH; j++) {
            partial(out, p.w, p.middle, j);
            EACH(i) result[n][i][j] = sqrt(p.h) * out[LOAD + i];
        }
        EACH(j) {
            partial(out, p.w, p.c, j);
            EACH(i) result[n][i][j] += (i == j) + (1 - theta) * p.h * out[i];
        }
        if (theta == 0) continue;
        EACH(j) {
            partial(out, next.w, next.c, j);
            EACH(i) a[i][j] = (i == j) - theta * p.h * out[i];
        }
        eliminate(a, WIDTH, result[n][0]);
    }
}

/* Add the Hessian of a weighted sum of `count` outputs, by the leading `columns` inputs. Outputs are linear in xi. */
INLINE void add_hessian(double total[WIDTH][WIDTH], int first, int count, int columns, const double *w,
                        const double *c, const double *weight)
{
    double dw[WIDTH], dv[WIDTH], out[OUTPUTS];
    EACH(j) for (int m = j; m < columns; m++) {
        double sum = total[j][m];
        unit(dw, j); unit(dv, m);
        curvature(out, w, c, dw, dv);
        for (int i = first; i < first + count; i++) sum += weight[i] * out[i];
        total[j][m] = total[m][j] = sum;
    }
}

/* Add the Lagrangian's Hessian at each time to `result`. */
void curvatures(PATH, const double weights[][OUTPUTS], double result[][WIDTH][WIDTH])
{
    for (long n = 0; n <= steps; n++) {
        POINT(p, n);
        if (n < steps) add_hessian(result[n], LOAD, STATE, WIDTH, p.w, p.middle, weights[n]);
        else add_hessian(result[n], OBSERVABLE, 1, STATE, p.w, p.c, weights[n]);
        add_hessian(result[n], 0, STATE + 1, STATE, p.w, p.c, weights[n]);
    }
}

/* The tangent sweep x_(n+1) = transition_n (x_n, xi_n), from a given x_0. */
void tangent(long steps, const double transition[][STATE][WIDTH], const double xi[][MODES], double x[restrict][STATE])
{
    for (long n = 0; n < steps; n++)
        EACH(i) {
            double sum = 0;
            for (int j = 0; j < MODES; j++) sum += transition[n][i][STATE + j] * xi[n][j];
            EACH(j) sum += transition[n][i][j] * x[n][j];
            x[n + 1][i] = sum;
        }
}

/* One step of its transpose: `q` goes from the adjoint of x_(n+1) to that of x_n. `y` holds the step's sources. */
INLINE void step_back(const double transition[STATE][WIDTH], double *y, double *q, double *by_noise)
{
    EACH(i) for (int j = 0; j < WIDTH; j++) y[j] += transition[i][j] * q[i];
    EACH(i) q[i] = y[i];
    for (int j = 0; j < MODES; j++) by_noise[j] = y[STATE + j];
}

/* The transpose of the tangent sweep, for a covector `q` of the last state. */
void adjoint(long steps, const double transition[][STATE][WIDTH], double *restrict q, double by_noise[][MODES])
{
    for (long n = steps - 1; n >= 0; n--) step_back(transition[n], (double[WIDTH]){0}, q, by_noise[n]);
}

/* The second-order adjoint sweep, for the tangents `x` of `xi`. */
void second_order(long steps, const double transition[][STATE][WIDTH], const double curvature[][WIDTH][WIDTH],
                  const double xi[][MODES], const double x[][STATE], double *restrict q, double by_noise[][MODES])
{
    EACH(i) { q[i] = 0; EACH(j) q[i] += curvature[steps][i][j] * x[steps][j]; }
    for (long n = steps - 1; n >= 0; n--) {
        double y[WIDTH] = {0};
        for (int j = 0; j < WIDTH; j++) {
            double entry = j < STATE ? x[n][j] : xi[n][j - STATE];
            for (int i = 0; i < WIDTH; i++) y[i] += curvature[n][j][i] * entry;
        }
        step_back(transition[n], y, q, by_noise[n]);
    }
}
