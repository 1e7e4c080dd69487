"""Products of distributed operators with NumPy arrays of this rank's entries."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc


def array_product(
    multiply: Callable[[PETSc.Vec, PETSc.Vec], object], values: np.ndarray, source: PETSc.Vec, image: PETSc.Vec
) -> np.ndarray:
    """A new array with the image of `values` under `multiply`, such as a matrix's `mult` or `multTranspose`.

    `source` and `image` are work vectors with the layouts of its two sides. Both are overwritten.
    """
    source.setArray(values)
    multiply(source, image)
    return image.array_r.copy()
