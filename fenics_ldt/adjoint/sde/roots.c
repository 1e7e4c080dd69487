/* The implicit equation of one path's step, k = h b(x + k) + load, where fixed-point iteration fails.
   A root counts only if its Jacobian has a positive determinant: any other lies beyond a blow-up. */

#define BALANCED 1e-8   /* A residual above this share of its terms belies a small correction. */
#define FINEST 1e-14    /* A nudge, as a share of a component's size: some tens of roundings. */
#define COARSEST 1e-12  /* The same, once a stiff system's rounding errors have held the solve up. */
#define SETTLED 20      /* In nudges. Along a chain of stuck dampers, their corrections add up. */
#define LED 1000        /* Times as much for a component whose own equation holds, as it moves with the others.
                           A solve that is held up allows that to all, as their sizes may be uneven. */
#define PASSES 3        /* A state that is leaving a cusp takes ever longer steps, so it cannot pass so often. */
#define CLOSE 1e-5      /* Below this, a stuck damper's jitter hides the others' errors from the energy. */
#define FLAT 0.1        /* A line search need not be exact: the next direction will differ. */
#define UNCOUPLED 1e-12 /* Of a_ij a_ji, which has no unit. A weaker coupling may be a rounding error. */
#define PATIENCE 32     /* Iterations, which most solves do not reach. */
#define MOST_ITERATIONS (400 + 20 * STATE) /* Dampers may come to rest one by one. */

/* The residual at w = x + k, and its 1-norm. */
static double defect(double *r, double *w, const double *x, const double *k, const double *load,
                     double h, const double *c)
{
    double out[OUTPUTS], size = 0;
    EACH(i) w[i] = x[i] + k[i];
    value(out, w, c);
    EACH(i) { r[i] = k[i] - h * out[i] - load[i]; size += fabs(r[i]); }
    return size;
}

static void jacobian(double a[STATE][STATE], const double *w, double h, const double *c, int is_secant)
{
    double out[OUTPUTS], dw[WIDTH];
    EACH(j) {
        unit(dw, j);
        if (HAS_CUSPS && is_secant) secant(out, w, c, dw);
        else slope(out, w, c, dw);
        EACH(i) a[i][j] = (i == j) - h * out[i];
    }
}

/* Where the slope is nearly infinite, corrections are small however far the root is. */
static int is_balanced(const double *r, const double *x, const double *k, const double *load)
{
    EACH(i) if (!(fabs(r[i]) <= BALANCED * (fabs(x[i]) + fabs(k[i]) + fabs(load[i])))) return 0;
    return 1;
}

/* Damped Newton, which serves any smooth drift. */
static int newton(const double *x, double *k, const double *load, double h, const double *c)
{
    double w[WIDTH] = {0}, r[STATE], step[STATE], a[STATE][STATE];
    EACH(i) k[i] = 0;
    double size = defect(r, w, x, k, load, h, c);
    for (int iteration = 0; iteration < 60; iteration++) {
        jacobian(a, w, h, c, 0);
        EACH(i) step[i] = r[i];
        int positive = eliminate(a, 1, step) > 0, settled = 1;
        double change = 0, scale = 0, length = 1, next;
        EACH(i) {
            k[i] -= step[i];
            settled &= fabs(step[i]) <= 1e-12 * (fabs(x[i]) + fabs(k[i]));
            change += fabs(step[i]); scale += fabs(x[i]) + fabs(k[i]);
        }
        if (!isfinite(change)) return 0;
        if (settled) return positive && is_balanced(r, x, k, load);
        while (!((next = defect(r, w, x, k, load, h, c)) < size)) {
            if (change <= 1e-10 * scale) return positive && is_balanced(r, x, k, load); /* Rounding errors are left. */
            if ((length /= 2) < 1e-6) return 0;
            EACH(i) k[i] += length * step[i];
        }
        size = next;
    }
    return 0;
}

/* b, also where its formula reads 0 / 0 or 0 times infinity. A pole stays infinite. */
static void drift(double *out, const double *w, const double *c)
{
    double limit[OUTPUTS];
    int is_undefined = 0;
    value(out, w, c);
    EACH(i) is_undefined |= isnan(out[i]);
    if (!HAS_CUSPS || !is_undefined) return;
    drift_limit(limit, w, c);
    EACH(i) if (isnan(out[i])) out[i] = limit[i];
}

typedef struct { const double *x, *load, *c, h; } Equation;

/* At the state w + t d. Returns whether it is finite. */
static int residual(double *r, const Equation *e, const double *w, double t, const double *d)
{
    double at[WIDTH] = {0}, out[OUTPUTS], sum = 0;
    EACH(i) at[i] = w[i] + t * d[i];
    drift(out, at, e->c);
    EACH(i) sum += r[i] = at[i] - e->x[i] - e->load[i] - e->h * out[i];
    return isfinite(sum);
}

static double projected(const Equation *e, const double *weight, const double *w, double t, const double *d)
{
    double r[STATE], sum = 0;
    if (!residual(r, e, w, t, d)) return NAN;
    EACH(i) sum += weight[i] * r[i];
    return sum;
}

/* The Jacobian at w + nudge, which misses a cusp at w. Differences stand in for entries that are still not finite, as
   those of sqrt(max(x, 0)) are for all x < 0. */
static void nudged_jacobian(double a[STATE][STATE], const Equation *e, const double *w, const double *r,
                            const double *nudge, int is_secant)
{
    double at[WIDTH] = {0}, along[WIDTH], other[STATE];
    EACH(i) at[i] = w[i] + nudge[i];
    jacobian(a, at, e->h, e->c, is_secant);
    EACH(j) {
        double sum = 0, width = nudge[j];
        EACH(i) sum += a[i][j];
        if (isfinite(sum)) continue;
        unit(along, j);
        if (!residual(other, e, w, width, along)) residual(other, e, w, width = -width, along);
        EACH(i) if (!isfinite(a[i][j])) a[i][j] = isfinite(other[i]) ? (other[i] - r[i]) / width : i == j;
    }
}

/* The t at which weight . r(w + t d) has fallen to the share `flat`, by bracketing and bisection, or 0 if it never
   falls. `has_risen` is set if it grew on the way. */
static double line_search(const Equation *e, const double *weight, const double *w, const double *d, double flat,
                          int *has_risen)
{
    double first = projected(e, weight, w, 0, d), low = 0, high = INFINITY, t = 1, best = 0, least = 1;
    int is_bracketed = 0;
    for (int trial = 0; trial < 200 && t != low && t != high && t < 1e30; trial++) {
        double share = projected(e, weight, w, t, d) / first;
        if (fabs(share) <= flat) return t;
        if (fabs(share) < least) { least = fabs(share); best = t; }
        *has_risen |= share > 1;
        if (share > 0) low = t;
        else { high = t; is_bracketed = share < 0; }
        t = high == INFINITY ? 4 * low : (low + high) / 2;
    }
    return is_bracketed && low > 0 ? low : best;
}

/* Whether the drift is unbounded between the step's start and w. Ternary search climbs the highest of some samples. */
static int passes_pole(const Equation *e, const double *w, const double *size)
{
    enum { SAMPLES = 32 };
    double d[STATE], r[STATE], highest = 0, centre = 0, sampled = 0, width = 1.0 / SAMPLES;
    EACH(i) d[i] = w[i] - e->x[i];
    for (int trial = 0; trial < SAMPLES + 80; trial++) {
        if (trial == SAMPLES) sampled = highest;
        if (trial >= SAMPLES && trial % 2 == 0) width /= 2;
        double t = trial < SAMPLES ? trial * width : centre + (trial % 2 ? width : -width), height = 0;
        if (t < 0 || t > 1 || !residual(r, e, e->x, t, d)) continue;
        EACH(i) height += fabs(r[i]) / size[i];
        if (height > highest) { highest = height; centre = t; }
    }
    return highest > 1e3 * sampled;
}

/* What each component is measured by: its value and load, or how far the others' sizes would push it. Secants give
   that, as slopes may be infinite. No size is passed back to its cause, so no loop amplifies it. */
static void measure(double *size, const Equation *e, const double *w, const double *r)
{
    double along[WIDTH], pushed[STATE], held[STATE], half[STATE], smallest = INFINITY;
    int cause[STATE], is_due[STATE];
    EACH(i) { size[i] = fabs(e->x[i]) + fabs(e->load[i]); is_due[i] = size[i] > 0; cause[i] = -1; }
    EACH(pass) EACH(j) {
        if (!is_due[j]) continue;
        is_due[j] = 0;
        unit(along, j);
        if (!residual(pushed, e, w, size[j], along) && !residual(pushed, e, w, -size[j], along)) continue;
        EACH(i) {
            double push = fabs(pushed[i] - r[i]);
            int origin = j;
            while (origin >= 0 && origin != i) origin = cause[origin];
            if (origin == i || push <= 10 * size[i]) continue;
            unit(along, i);
            /* Stiffness shrinks the response, but a damper's hold does not: it may let go. */
            if (residual(held, e, w, push, along) && residual(half, e, w, push / 2, along)
                && fabs(half[i] - r[i]) <= 0.51 * fabs(held[i] - r[i]))
                push /= fmax(fabs(held[i] - r[i]) / push, 1);
            if (push > 10 * size[i]) { size[i] = push; cause[i] = j; is_due[i] = 1; }
        }
    }
    EACH(i) if (size[i] > 0) smallest = fmin(smallest, size[i]);
    EACH(i) if (size[i] == 0) size[i] = isfinite(smallest) ? smallest : 1;
}

/* Weights with |mass_i a_ij| = |mass_j a_ji| along the strongest couplings, by Prim's spanning tree. For a structure
   they are its masses, so that the sum of mass_i r_i d_i is the slope of a convex energy, in any units. */
static void weigh(double *mass, const double *size, double a[STATE][STATE])
{
    double strength[STATE] = {0};
    int is_done[STATE] = {0};
    EACH(i) mass[i] = 1 / size[i] / size[i];
    EACH(count) {
        int i = -1;
        EACH(j) if (!is_done[j] && (i < 0 || strength[j] > strength[i])) i = j;
        is_done[i] = 1;
        EACH(j) {
            double coupling = fabs(a[i][j] * a[j][i]);
            if (is_done[j] || coupling <= fmax(strength[j], UNCOUPLED)) continue;
            strength[j] = coupling;
            mass[j] = mass[i] * fabs(a[i][j] / a[j][i]);
        }
    }
}

/* Solve each equation for its own unknown in turn. It settles a cascade, as of tanks, which has no energy. */
static void gauss_seidel(const Equation *e, double *w, int *has_risen)
{
    double r[STATE], d[STATE] = {0};
    EACH(j) {
        if (!residual(r, e, w, 0, d) || r[j] == 0) continue;
        EACH(i) d[i] = i == j ? -r[j] : 0;
        w[j] += d[j] * line_search(e, d, w, d, FINEST, has_risen);
    }
}

/* Newton's method for a drift with cusps or steep parts, such as |v|^0.3 or tanh(1e6 v). It finds the new state w.

   The first step is whole, which solves the linear equations for good. Others go to where the residual is orthogonal
   to them: the least energy on that line, and in one dimension the root itself. Every other step takes the secants of
   any powers, which do not overshoot. The Jacobian is taken a nudge away, so corrections that stay within a few nudges
   show a root nearby, even at a cusp. At a jump they stay large, and the solve fails. Where the Jacobian has folded,
   the step is against the residual. */
static int bracketed_newton(const Equation *e, double *w)
{
    double r[STATE], d[STATE] = {0}, weight[STATE], size[STATE], allowed[STATE], nudge[STATE], a[STATE][STATE];
    double phase = 0, finest = FINEST, slack = 1;
    int passes = 0, has_risen = 0;
    EACH(i) w[i] = e->x[i];
    if (!residual(r, e, w, 0, d)) EACH(i) w[i] += e->load[i];
    if (!residual(r, e, w, 0, d)) return 0;
    measure(size, e, w, r);
    for (int iteration = 0; iteration < MOST_ITERATIONS; iteration++) {
        /* Without an energy, line searches may cycle. Then whole secant steps take turns with Gauss-Seidel sweeps. */
        int is_plain = HAS_CUSPS && (iteration / PATIENCE % 2 || iteration > MOST_ITERATIONS / 2), is_root = 1;
        if (iteration >= PATIENCE / 2 && iteration % 8 == 0 && !passes && !is_plain) gauss_seidel(e, w, &has_risen);
        if (iteration >= PATIENCE) { finest = fmin(1.1 * finest, COARSEST); slack = fmin(1.1 * slack, LED); }
        if (!residual(r, e, w, 0, d)) return 0;
        EACH(i) {
            phase = fmod(phase + 0.6180339887498949, 1); /* Irregular, so that differences of components are nudged. */
            allowed[i] = SETTLED * finest * fmax(size[i], fabs(w[i]));
            nudge[i] = (phase < 0.5 ? phase - 1 : phase) * allowed[i] / SETTLED;
            is_root &= fabs(r[i]) <= allowed[i];
            d[i] = -r[i];
        }
        int is_secant = HAS_CUSPS && !is_root && (iteration % 2 == 0 || passes || is_plain);
        nudged_jacobian(a, e, w, r, nudge, is_secant);
        weigh(weight, size, a);
        int is_regular = eliminate(a, 1, d) > 0, is_close = 1, is_settled = is_secant == HAS_CUSPS;
        EACH(i) {
            is_regular &= isfinite(d[i]);
            is_close &= fabs(d[i]) <= CLOSE * size[i];
            is_settled &= fabs(d[i]) <= (fabs(r[i]) <= allowed[i] ? LED : 1) * slack * allowed[i];
        }
        passes = is_regular && is_settled ? passes + 1 : 0;
        if (passes == PASSES || (is_root && is_regular)) return !(has_risen && passes_pole(e, w, size));
        has_risen |= !is_regular;
        EACH(i) { d[i] = is_regular ? d[i] : -r[i]; weight[i] *= d[i]; }
        int is_whole = is_regular && (iteration == 0 || passes || is_plain || (is_secant && is_close));
        is_whole = is_whole && isfinite(projected(e, weight, w, 1, d));
        double t = is_whole ? 1 : line_search(e, weight, w, d, FLAT, &has_risen);
        EACH(i) w[i] += t * d[i];
    }
    return 0;
}
