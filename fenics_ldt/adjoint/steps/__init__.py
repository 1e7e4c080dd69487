"""The sweeps of a stochastic PDE, one time step at a time."""
