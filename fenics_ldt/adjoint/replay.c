/* The stand-in for MatSetValues of replay.py. One matrix at a time is diverted. */

#include <petscmat.h>
#include <stdint.h>

static struct {
    int64_t count, capacity;
    PetscInt *rows, *columns;
    const int32_t *slots;
    PetscScalar *sums;
    PetscErrorCodeFn *original;
} tape;

static PetscErrorCode set_values(Mat matrix, PetscInt m, const PetscInt *rows, PetscInt n, const PetscInt *columns,
                                 const PetscScalar *values, InsertMode mode)
{
    int64_t first = tape.count;
    tape.count += (int64_t)m * n;
    if (tape.count > tape.capacity) return PETSC_SUCCESS;
    if (tape.slots)
        for (PetscInt k = 0; k < m * n; k++) tape.sums[tape.slots[first + k]] += values[k];
    else
        for (PetscInt k = 0; k < m * n; k++) tape.rows[first + k] = rows[k / n], tape.columns[first + k] = columns[k % n];
    return PETSC_SUCCESS;
}

/* With slots, add up the values that the matrix is given. Without, record their rows and columns. */
void divert(Mat matrix, int64_t capacity, PetscInt *rows, PetscInt *columns, const int32_t *slots, PetscScalar *sums)
{
    tape.count = 0, tape.capacity = capacity;
    tape.rows = rows, tape.columns = columns, tape.slots = slots, tape.sums = sums;
    (void)MatGetOperation(matrix, MATOP_SET_VALUES, &tape.original);
    (void)MatSetOperation(matrix, MATOP_SET_VALUES, (PetscErrorCodeFn *)set_values);
}

/* The number of values that were given. */
int64_t restore(Mat matrix)
{
    (void)MatSetOperation(matrix, MATOP_SET_VALUES, tape.original);
    return tape.count;
}
