/* The loops of frontal.py. Tables of integers are 64-bit, except the rows of fronts, which every solve reads. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#define AHEAD 512

typedef int64_t integer;

typedef struct {
    integer count, entries;
    const integer *firsts, *row_starts;
    const int32_t *rows;
} Fronts;

/* Row i of L is the set of paths in the elimination tree from the graph's neighbours of i. */
void trace_fill(integer size, integer pivots, const integer *starts, const integer *neighbours, integer *parents,
                integer *counts, integer *visitors, integer *places, int32_t *rows)
{
    for (integer i = 0; i < size; i++) {
        if (i < pivots) {
            parents[i] = size, counts[i] = 0, visitors[i] = i;
        }
        if (places && places[i] >= 0) rows[places[i]++] = i;
        for (integer k = starts[i]; k < starts[i + 1]; k++)
            for (integer j = neighbours[k]; j < i && j < pivots && visitors[j] != i; j = parents[j]) {
                if (parents[j] == size) parents[j] = i;
                counts[j]++, visitors[j] = i;
                if (places && places[j] >= 0) rows[places[j]++] = i;
            }
    }
}

/* Number each subtree consecutively, with its root last. `sizes` starts as ones. */
void postorder(integer pivots, const integer *parents, integer *sizes, integer *ends, integer *numbers)
{
    integer end_of_roots = pivots;
    for (integer j = 0; j < pivots; j++)
        if (parents[j] < pivots) sizes[parents[j]] += sizes[j];
    for (integer j = pivots - 1; j >= 0; j--) {
        integer *end = parents[j] < pivots ? ends + parents[j] : &end_of_roots;
        ends[j] = numbers[j] = *end - 1;
        *end -= sizes[j];
    }
}

/* Apply the first `done` pivots of a front to one of its columns, four at a time. */
static inline void update(integer height, integer done, const double *restrict front, double *restrict column)
{
    integer k = 0;
    for (; k + 4 <= done; k += 4) {
        const double *a = front + k * height, *b = a + height, *c = b + height, *d = c + height;
        double p = column[k];
        double q = column[k + 1] -= a[k + 1] * p;
        double r = column[k + 2] -= a[k + 2] * p + b[k + 2] * q;
        double s = column[k + 3] -= a[k + 3] * p + b[k + 3] * q + c[k + 3] * r;
        for (integer i = k + 4; i < height; i++) column[i] -= a[i] * p + b[i] * q + c[i] * r + d[i] * s;
    }
    for (; k < done; k++) {
        double p = column[k];
        for (integer i = k + 1; i < height; i++) column[i] -= front[k * height + i] * p;
    }
}

/* What a front does not eliminate waits on `stack` for its parent. The last front's stays there. */
void factorise(const Fronts *f, const integer *children, const integer *entry_starts, const integer *entry_rows,
               const integer *entry_columns, const double *entries, integer *places, integer *waiting,
               double *restrict front, double *restrict stack, double *restrict lower, double *restrict upper,
               double *restrict inverse_pivots, double *restrict growth)
{
    for (integer s = 0; s < f->count; s++) {
        const int32_t *rows = f->rows + f->row_starts[s];
        integer height = f->row_starts[s + 1] - f->row_starts[s], width = f->firsts[s + 1] - f->firsts[s];
        memset(front, 0, height * height * sizeof(double));
        for (integer i = 0; i < height; i++) places[rows[i]] = i;
        for (integer k = entry_starts[s]; k < entry_starts[s + 1]; k++)
            front[places[entry_columns[k]] * height + places[entry_rows[k]]] += entries[k];
        for (integer n = 0; n < children[s]; n++) {
            integer child = *--waiting, start = f->row_starts[child] + f->firsts[child + 1] - f->firsts[child];
            integer left = f->row_starts[child + 1] - start;
            stack -= left * left;
            for (integer j = 0; j < left; j++) {
                double *column = front + places[f->rows[start + j]] * height;
                for (integer i = 0; i < left; i++) column[places[f->rows[start + i]]] += stack[j * left + i];
            }
        }
        for (integer j = 0; j < height; j++) {
            double *column = front + j * height;
            update(height, j < width ? j : width, front, column);
            if (j < width) {
                double inverse = inverse_pivots[rows[j]] = 1 / column[j];
                for (integer i = j + 1; i < height; i++) column[i] *= inverse;
            } else {
                memcpy(stack, column + width, (height - width) * sizeof(double));
                stack += height - width;
            }
        }
        *waiting++ = s;
        for (integer j = 0; j < width; j++)
            for (integer i = j + 1; i < height; i++) {
                double below = front[j * height + i], right = front[i * height + j];
                *lower++ = below, *upper++ = right * inverse_pivots[rows[j]];
                growth[rows[i]] += fabs(below * right);
            }
    }
}

/* A solve streams its values from memory, in runs too short for the processor to foresee. */
static inline void prefetch(const double *values, integer length)
{
    for (integer i = 0; i < length; i += 8) __builtin_prefetch(values + i);
}

/* x <- T^-1 x, for the unit lower triangular T with these values. */
void forward(const Fronts *f, const double *restrict values, double *restrict x, double *restrict near)
{
    for (integer s = 0; s < f->count; s++) {
        const int32_t *rows = f->rows + f->row_starts[s];
        integer height = f->row_starts[s + 1] - f->row_starts[s], width = f->firsts[s + 1] - f->firsts[s];
        if (width == 1) {
            double known = x[rows[0]];
            prefetch(values + AHEAD, 1);
            for (integer i = 1; i < height; i++) x[rows[i]] -= *values++ * known;
            continue;
        }
        for (integer i = 0; i < height; i++) near[i] = x[rows[i]];
        for (integer j = 0; j < width; j++) {
            double known = near[j];
            prefetch(values + AHEAD, height - j - 1);
            for (integer i = j + 1; i < height; i++) near[i] -= *values++ * known;
        }
        for (integer i = 0; i < height; i++) x[rows[i]] = near[i];
    }
}

/* x <- T^-T D^-1 x. */
void backward(const Fronts *f, const double *restrict values, const double *restrict inverse_pivots,
              double *restrict x, double *restrict near)
{
    values += f->entries;
    for (integer s = f->count - 1; s >= 0; s--) {
        const int32_t *rows = f->rows + f->row_starts[s];
        integer height = f->row_starts[s + 1] - f->row_starts[s], width = f->firsts[s + 1] - f->firsts[s];
        if (width == 1) {
            double sum = 0;
            values -= height - 1;
            prefetch(values - AHEAD, 1);
            for (integer i = 1; i < height; i++) sum += values[i - 1] * x[rows[i]];
            x[rows[0]] = x[rows[0]] * inverse_pivots[rows[0]] - sum;
            continue;
        }
        for (integer i = 0; i < height; i++) near[i] = x[rows[i]];
        for (integer j = width - 1; j >= 0; j--) {
            double sum = 0;
            integer length = height - j - 1;
            values -= length;
            prefetch(values - AHEAD, length);
#pragma omp simd reduction(+ : sum)
            for (integer i = 0; i < length; i++) sum += values[i] * near[j + 1 + i];
            x[rows[j]] = near[j] = near[j] * inverse_pivots[rows[j]] - sum;
        }
    }
}
