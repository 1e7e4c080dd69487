/* The normal numbers of support/hashing.py, up to rounding, in vector instructions.

   The quantile is Wichura's algorithm AS 241, with the coefficients that Python's `statistics` has. */

#include <stdint.h>

#define CHUNK 64

static const double CENTRE[2][8] = {
    {2.5090809287301226727e+3, 3.3430575583588128105e+4, 6.7265770927008700853e+4, 4.5921953931549871457e+4,
     1.3731693765509461125e+4, 1.9715909503065514427e+3, 1.3314166789178437745e+2, 3.3871328727963666080e+0},
    {5.2264952788528545610e+3, 2.8729085735721942674e+4, 3.9307895800092710610e+4, 2.1213794301586595867e+4,
     5.3941960214247511077e+3, 6.8718700749205790830e+2, 4.2313330701600911252e+1, 1.0}};
static const double TAIL[2][8] = {
    {7.74545014278341407640e-4, 2.27238449892691845833e-2, 2.41780725177450611770e-1, 1.27045825245236838258e+0,
     3.64784832476320460504e+0, 5.76949722146069140550e+0, 4.63033784615654529590e+0, 1.42343711074968357734e+0},
    {1.05075007164441684324e-9, 5.47593808499534494600e-4, 1.51986665636164571966e-2, 1.48103976427480074590e-1,
     6.89767334985100004550e-1, 1.67638483018380384940e+0, 2.05319162663775882187e+0, 1.0}};
static const double FAR_TAIL[2][8] = {
    {2.01033439929228813265e-7, 2.71155556874348757815e-5, 1.24266094738807843860e-3, 2.65321895265761230930e-2,
     2.96560571828504891230e-1, 1.78482653991729133580e+0, 5.46378491116411436990e+0, 6.65790464350110377720e+0},
    {2.04426310338993978564e-15, 1.42151175831644588870e-7, 1.84631831751005468180e-5, 7.86869131145613259100e-4,
     1.48753612908506148525e-2, 1.36929880922735805310e-1, 5.99832206555887937690e-1, 1.0}};

INLINE double rational(const double coefficients[2][8], double r)
{
    double above = coefficients[0][0], below = coefficients[1][0];
    for (int i = 1; i < 8; i++) { above = above * r + coefficients[0][i]; below = below * r + coefficients[1][i]; }
    return above / below;
}

INLINE uint64_t mix(uint64_t state)
{
    state += 0x9E3779B97F4A7C15;
    state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9;
    state = (state ^ state >> 27) * 0x94D049BB133111EB;
    return state ^ state >> 31;
}

/* result[i][j] = hashing.normal(names[i], labels[j]) */
void normals(long rows, long columns, const uint64_t *names, const uint64_t *labels, double *result)
{
    for (long i = 0; i < rows; i++)
        for (long first = 0; first < columns; first += CHUNK) {
            int lanes = columns - first < CHUNK ? columns - first : CHUNK, tails[CHUNK], count = 0;
            double q[CHUNK], r[CHUNK], *out = result + i * columns + first;
            uint64_t name = mix(names[i]);
            EACH_LANE(l) {
                q[l] = ((int64_t)(mix(name ^ labels[first + l]) >> 12) + 0.5) * 0x1p-52 - 0.5;
                out[l] = q[l] * rational(CENTRE, 0.180625 - q[l] * q[l]);
            }
            /* The tails are listed first, since a branch on each number would often be mispredicted. */
            EACH_LANE(l) { tails[count] = l; count += fabs(q[l]) > 0.425; }
            for (int k = 0; k < count; k++) r[k] = log(0.5 - fabs(q[tails[k]]));
            for (int k = 0; k < count; k++) {
                double root = sqrt(-r[k]), size = root <= 5 ? rational(TAIL, root - 1.6) : rational(FAR_TAIL, root - 5);
                out[tails[k]] = copysign(size, q[tails[k]]);
            }
        }
}
