"""What every layer shares: input checks, MPI, noise vectors, options, files and progress."""
