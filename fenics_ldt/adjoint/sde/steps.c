/* Time steps of an SDE: x' = x + k, with k = h theta b(x + k) + load,
   and load = h (1 - theta) b(x) + sqrt(h) sigma(x) xi. Above `march`, h stands for h theta. */

/* Fixed-point iteration, in vector instructions over the paths, with Newton for those it fails. */
INLINE void increments(int lanes, double x[STATE][LANES], double k[STATE][LANES], double load[STATE][LANES],
                       double h, const double *c)
{
    double excess[LANES], last = INFINITY, before = INFINITY;
    for (int iteration = 0; iteration < 60; iteration++) {
        double unsettled = 0;
        EACH_LANE(l) {
            double w[WIDTH] = {0}, out[OUTPUTS], over = 0;
            EACH(i) w[i] = x[i][l] + k[i][l];
            value(out, w, c);
            EACH(i) {
                double next = h * out[i] + load[i][l];
                double change = fabs(next - k[i][l]);
                over += change < 1e-13 * (fabs(x[i][l]) + fabs(next)) + 1e-300 ? 0 : change;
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
        /* Newton's step costs a large system as much as dozens of these, so they go on while they converge well. */
        if (iteration >= 9 && !(STATE > 4 && unsettled < before / 2)) break;
        before = last;
        last = unsettled;
    }
    EACH_LANE(l) {
        if (excess[l] == 0) continue;
        double start[STATE], step[STATE], push[STATE], end[STATE];
        EACH(i) { start[i] = x[i][l]; push[i] = load[i][l]; }
        if (newton(start, step, push, h, c)) EACH(i) k[i][l] = step[i];
        else {
            /* The new state is kept whole, as x + k would round away a speed that a damper has all but stopped. */
            int solved = bracketed_newton(&(Equation){start, push, c, h}, end);
            EACH(i) { x[i][l] = solved ? end[i] : NAN; k[i][l] = 0; }
        }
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
            if (HAS_CUSPS) EACH_LANE(l) { /* In a pass of its own, so that the last stays in vector instructions. */
                double w[WIDTH], out[OUTPUTS], noisy[OUTPUTS], sum = 0;
                EACH(i) sum += load[i][l];
                if (!isnan(sum)) continue;
                EACH(i) w[i] = x[i][l];
                for (int j = 0; j < MODES; j++) w[STATE + j] = noise[(n * MODES + j) * paths + first + l];
                drift(out, w, c);
                value(noisy, w, middle);
                EACH(i) k[i][l] = load[i][l] = (1 - theta) * h * out[i] + root * noisy[LOAD + i];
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
