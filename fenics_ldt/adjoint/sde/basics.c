/* What the other C files of an SDE share. It comes before them.

   The code before this defines the sizes STATE, MODES, WIDTH = STATE + MODES, OUTPUTS, CONSTANTS
   and SERIES, and three functions of w = (x, xi) and c = (time, series, parameters), which TSFC makes from UFL:
     value(out, w, c)                 out = (b, running observable, sigma xi, observable)
     slope(out, w, c, dw)             its derivative along dw
     curvature(out, w, c, dw, dv)     its second derivative along dw and dv
   If HAS_CUSPS, the drift has fractional powers, and there are two more:
     drift_limit(out, w, c)           out = b, with its limit where the formula reads 0 / 0
     secant(out, w, c, dw)            the derivative of b, with the slope of each power's secant through 0
   In arrays of several paths, the path is the last index. */

#define RUNNING STATE
#define LOAD (STATE + 1)
#define OBSERVABLE (2 * STATE + 1)
#define LANES 64
#define EACH(i) for (int i = 0; i < STATE; i++)
#define EACH_LANE(l) for (int l = 0; l < lanes; l++)
#define EACH_COLUMN(m) for (int m = 0; m < columns; m++)
#if !HAS_CUSPS
#define drift_limit value
#define secant slope
#endif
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
