"""What every layer shares: input checks, MPI, memory, PETSc's options and progress."""
