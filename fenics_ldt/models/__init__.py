"""Models: maps from a standard normal vector to a number, with gradient and Hessian action."""
