/* Derivatives along one path, in the terms of steps.c, which comes before this.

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
    p->c[0] = times[n];
    p->middle[0] = times[n] + (theta == 0 ? 0 : p->h / 2);
}

INLINE void partial(double *out, const double *w, const double *c, int j)
{
    double dw[WIDTH];
    for (int i = 0; i < WIDTH; i++) dw[i] = i == j;
    slope(out, w, c, dw);
}

/* The adjoints `y` of each x and xi, and the weights. Returns 0 if a step's Jacobian is singular. */
int cotangents(PATH, double y[][WIDTH], double weights[][OUTPUTS])
{
    double multiplier[STATE] = {0}, a[STATE][STATE], out[OUTPUTS];
    for (long n = steps; n >= 0; n--) {
        POINT(p, n);
        double after = (1 - theta) * p.h, before = n ? theta * (times[n] - times[n - 1]) : 0, *weight = weights[n];
        EACH(i) { weight[i] = after * multiplier[i]; weight[LOAD + i] = sqrt(p.h) * multiplier[i]; }
        weight[RUNNING] = after + before;
        weight[OBSERVABLE] = n == steps;
        for (int j = 0; j < WIDTH; j++) {
            double sum = 0;
            if (n < steps) {
                partial(out, p.w, p.middle, j);
                EACH(i) sum += weight[LOAD + i] * out[LOAD + i];
            }
            y[n][j] = sum;
        }
        EACH(j) {
            partial(out, p.w, p.c, j);
            double sum = y[n][j] + weight[RUNNING] * out[RUNNING] + (n == steps ? out[OBSERVABLE] : 0);
            EACH(i) { sum += weight[i] * out[i]; a[j][i] = (i == j) - before * out[i]; }
            y[n][j] = multiplier[j] += sum;
        }
        if (before == 0) continue;
        if (!eliminate(a, 1, multiplier)) return 0;
        EACH(i) weight[i] += before * multiplier[i];
    }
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
    double dw[WIDTH] = {0}, dv[WIDTH] = {0}, out[OUTPUTS];
    EACH(j) for (int m = j; m < columns; m++) {
        double sum = total[j][m];
        dw[j] = dv[m] = 1; curvature(out, w, c, dw, dv); dw[j] = dv[m] = 0;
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

/* The tangent sweep x_(n+1) = transition_n y_n. Rows of `y` are (x, xi), with x_0 and each xi given. */
void tangent(long steps, const double transition[][STATE][WIDTH], double y[][WIDTH])
{
    for (long n = 0; n < steps; n++)
        EACH(i) {
            double sum = 0;
            for (int j = WIDTH - 1; j >= 0; j--) sum += transition[n][i][j] * y[n][j];
            y[n + 1][i] = sum;
        }
}

/* Its transpose, in place: `y` holds sources, and takes the adjoints of each x and xi. */
void adjoint(long steps, const double transition[][STATE][WIDTH], double y[][WIDTH])
{
    for (long n = steps - 1; n >= 0; n--)
        EACH(i) {
            double multiplier = y[n + 1][i];
            for (int j = 0; j < WIDTH; j++) y[n][j] += transition[n][i][j] * multiplier;
        }
}

/* y_n = curvature_n y_n */
void apply_curvature(long rows, const double curvature[][WIDTH][WIDTH], double y[][WIDTH])
{
    for (long n = 0; n < rows; n++) {
        double image[WIDTH] = {0};
        for (int j = 0; j < WIDTH; j++)
            for (int i = 0; i < WIDTH; i++) image[i] += curvature[n][j][i] * y[n][j];
        for (int i = 0; i < WIDTH; i++) y[n][i] = image[i];
    }
}
