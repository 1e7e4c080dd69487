"""PETSc's device types, by way of ViennaCL."""

import pytest

from fenics_ldt.support.options import type_works

DEVICE = {
    "vec_type": "viennacl",
    "mat_type": "aijviennacl",
    "bv_type": "vecs",
    "ksp_type": "gmres",
    "pc_type": "jacobi",
}
needs_device = pytest.mark.skipif(not type_works("vec_type", "viennacl"), reason="this PETSc lacks ViennaCL")
