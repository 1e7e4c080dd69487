"""The Laplace method on a model: instanton, spectrum, determinant and fluctuations. No UFL."""
