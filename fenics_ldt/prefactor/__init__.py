"""det(Id - A), by eigenvalues and the traces of the rest or by the Riccati recursion, and the tube."""
