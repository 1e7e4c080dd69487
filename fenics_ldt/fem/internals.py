"""Every use of the private interfaces of Firedrake, PyOP2 and TSFC."""

import ctypes
from collections.abc import Callable, Sequence
from functools import partial, reduce
from importlib.metadata import version
from typing import Any

import finat.ufl
import firedrake as fd
import loopy
import numpy as np
import petsctools
import tsfc
import ufl
from FIAT import create_quadrature
from firedrake.assemble import get_assembler
from mpi4py import MPI
from pyop2 import compilation, global_kernel, op2
from tsfc.ufl_utils import compute_form_data

# Direct kernel calls are tested against `assemble` on this release; others take the public route.
DIRECT_CALLS = version("firedrake").startswith("2026.10.")


def assembler(form: ufl.Form, tensor: Any) -> Callable[[], Any]:
    """A function that assembles a 1-form or 2-form into `tensor`, with as little Python as is safe."""
    if not DIRECT_CALLS:
        return partial(fd.assemble, form, tensor=tensor)
    is_matrix = len(form.arguments()) == 2
    cached = get_assembler(form, mat_type="aij") if is_matrix else get_assembler(form)
    comm = form.arguments()[0].function_space().comm
    if not hasattr(cached, "parloops"):
        return partial(cached.assemble, tensor=tensor)
    # Firedrake shares a form's assembler between tensors, so only the addresses of this moment are kept.
    cached.assemble(tensor=tensor)
    loops = cached.parloops(tensor)
    if any(loop.reduced_globals for loop in loops):  # Kernels leave a real space's entries in a scratch copy.
        return partial(cached.assemble, tensor=tensor)
    calls = [
        partial(global_kernel.compile_global_kernel(loop.global_kernel, comm), 0, loop.iterset.size, *loop.arglist)
        for loop in loops
    ]
    if is_matrix:
        calls = [tensor.petscmat.zeroEntries, *calls, tensor.petscmat.assemble]
    else:
        calls = [*(partial(part._data.fill, 0.0) for part in tensor.dat), *calls]
    if comm.size > 1:
        calls = _with_halo_exchanges(calls, loops, () if is_matrix else tensor.dat)

    def assemble(owners_of_the_addresses: Any = (loops, tensor, form)) -> None:
        for call in calls:
            call()

    return assemble


def _fetch_stale_halo(dat: Any) -> None:
    if not dat.halo_valid:
        dat.global_to_local_begin(op2.READ)
        dat.global_to_local_end(op2.READ)


def _with_halo_exchanges(calls: list[Any], loops: Sequence[Any], outputs: Any) -> list[Any]:
    """First fetch the inputs' stale halos. Afterwards add the outputs' halos to their owners' entries."""
    inputs = [loop.arguments[index].data for loop in loops for index in loop._g2l_idxs if index > 0]
    parts = list({id(part): part for data in inputs for part in data}.values())

    def fetch() -> None:
        for part in parts:
            _fetch_stale_halo(part)

    def send() -> None:
        for part in outputs:
            part.local_to_global_begin(op2.INC)
            part.local_to_global_end(op2.INC)

    return [fetch, *calls, send]


def owned_views(function: Any) -> list[np.ndarray]:
    """Flat views, one per field, of the entries that this rank owns. They stay valid."""
    return [part.data.reshape(-1) for part in function.dat]


def write_notifier(function: fd.Function) -> Callable[[], None] | None:
    """What to call after writing through `owned_views`, so that halos are exchanged again."""
    if DIRECT_CALLS and function.comm.size == 1:
        return None

    def notify() -> None:
        for part in function.dat:
            part.halo_valid = False
            part.increment_dat_version()

    return notify


def refresh_component_halo(source: Any) -> None:
    """For `sub(i)` of a vector field. PyOP2 takes the halo of such a view for valid, and cannot exchange it."""
    if isinstance(source.dat, op2.DatView):
        whole = source.dat._parent
        whole.halo_valid = False
        _fetch_stale_halo(whole)


def estimated_degree(form: ufl.Form) -> Any:
    """The quadrature degree that Firedrake would choose for integrals of one kind."""
    degrees = [
        integral.metadata()["estimated_polynomial_degree"]
        for data in compute_form_data(form).integral_data
        for integral in data.integrals
    ]
    return max(degrees, key=np.max, default=0)


def boundary_value(bc: fd.DirichletBC) -> Any:
    """The expression that the user gave, before any interpolation."""
    return bc._original_arg


def attach_nullspace(basis: Any, matrix: Any, near: bool = False) -> None:
    basis._apply(matrix, near=near)


def is_checkpointed(tape: Any) -> bool:
    return tape._checkpoint_manager is not None


def _simplex_factors(element: Any) -> list[Any]:
    if isinstance(element, finat.cube.FlattenedDimensions):
        return _simplex_factors(element.product)
    if isinstance(element, finat.TensorProductElement):
        return [each for factor in element.factors for each in _simplex_factors(factor)]
    return [element.fiat_equivalent]


class ReferenceElement:
    """The basis of a scalar space on its reference cell, as a product of bases on simplices."""

    def __init__(self, space: Any) -> None:
        self._factors = _simplex_factors(space.finat_element)
        self._cells = [factor.get_reference_element() for factor in self._factors]
        self._ends = np.cumsum([cell.get_spatial_dimension() for cell in self._cells])[:-1]
        self.size = space.finat_element.space_dimension()
        self.centre = np.concatenate([np.mean(cell.get_vertices(), axis=0) for cell in self._cells])

    def values(self, point: np.ndarray, orders: np.ndarray | None = None) -> np.ndarray:
        """The basis at a point, or its derivative of these orders along the axes."""
        orders = np.zeros(len(point), dtype=int) if orders is None else orders
        parts = zip(self._factors, np.split(point, self._ends), np.split(orders, self._ends), strict=True)
        return reduce(np.kron, [factor.tabulate(sum(order), [x])[tuple(order)][:, 0] for factor, x, order in parts])

    def gradients(self, point: np.ndarray) -> np.ndarray:
        return np.array([self.values(point, axis) for axis in np.eye(len(point), dtype=int)])

    def distance(self, point: np.ndarray) -> float:
        parts = zip(self._cells, np.split(point, self._ends), strict=True)
        return float(sum(cell.distance_to_point_l1(x) for cell, x in parts))

    def mass(self, degree: int) -> np.ndarray:
        matrices = []
        for factor, cell in zip(self._factors, self._cells, strict=True):
            rule = create_quadrature(cell, degree)
            (values,) = factor.tabulate(0, rule.get_points()).values()
            matrices.append((values * rule.get_weights()) @ values.T)
        return reduce(np.kron, matrices)


_POINT_DOMAIN = ufl.Mesh(finat.ufl.VectorElement("P", ufl.interval, 1))


def _point_element(size: int) -> Any:
    return finat.ufl.VectorElement("DG", ufl.interval, 0, dim=size)


def point_variable(size: int) -> ufl.Coefficient:
    """A vector of plain numbers, for expressions that have no mesh."""
    return ufl.Coefficient(ufl.FunctionSpace(_POINT_DOMAIN, _point_element(size)))


def point_function(name: str, expression: Any, variables: Sequence[ufl.Coefficient]) -> str:
    """C source of `name(out, *variables)`, which evaluates a vector expression, made by TSFC."""
    (size,) = expression.ufl_shape
    signature = ", ".join(f"const double *v{index}" for index in range(len(variables)))
    source, call = "", ""
    if not isinstance(expression, ufl.classes.Zero):
        element = _point_element(size)
        kernel = tsfc.compile_expression_dual_evaluation(
            ufl.Interpolate(expression, ufl.FunctionSpace(_POINT_DOMAIN, element)),
            element,
            domain=_POINT_DOMAIN,
            name=f"{name}_kernel",
        )
        present = ufl.algorithms.extract_coefficients(expression)
        used = [f"v{variables.index(present[number])}" for number in kernel.coefficient_numbers]
        source = loopy.generate_code_v2(kernel.ast).device_code()
        source = source.replace(f"void {name}_kernel", f"INLINE void {name}_kernel")
        call = f"{name}_kernel({', '.join(['out', *used])});"
    return (
        f"{source}\nINLINE void {name}(double *out, {signature})\n"
        f"{{ for (int i = 0; i < {size}; i++) out[i] = 0; {call} }}\n"
    )


def compile_library(source: str, comm: MPI.Comm) -> ctypes.CDLL:
    """Compile C with Firedrake's compiler and cache, keeping the meaning of NaN."""
    flags: tuple[str, ...] = ("-fno-finite-math-only", "-fno-associative-math", "-fopenmp-simd")
    flags += petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    paths = [each for flag in ("-L", "-Wl,-rpath,") for each in petsctools.get_petsc_dirs(prefix=flag, subdir="lib")]
    return compilation.load(source, "c", cppargs=flags, ldargs=(*paths, "-lpetsc", "-lm"), comm=comm)
