"""The sweeps of an SDE, as compiled loops."""
