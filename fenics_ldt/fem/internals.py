"""Every use of the private interfaces of Firedrake, PyOP2 and TSFC.

Private modules are imported inside the functions, and only on the release that they were tested with.
PyOP2 is being replaced upstream, so each of them has a slower route for other releases. The exception is
`point_function`, which needs TSFC's `compile_expression_dual_evaluation` on any release. So do a few private
attributes, as of boundary conditions, null spaces and tapes.
"""

import ctypes
import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from importlib.metadata import version
from typing import Any, TypeAlias, TypeVar

import finat.ufl
import firedrake as fd
import numpy as np
import petsctools
import pyadjoint
import ufl
from mpi4py import MPI
from petsc4py import PETSc
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from ..errors import warn_user
from ..support import compiler
from .spaces import Mesh, Space

TESTED_RELEASE = "2026.10"
FIREDRAKE_VERSION = version("firedrake")


def _is_tested_release() -> bool:
    return FIREDRAKE_VERSION.startswith(f"{TESTED_RELEASE}.")


DIRECT_CALLS = _is_tested_release()
"""Whether the fast routes are taken. Set to False on the tested release, it turns them off without a warning."""

Basis: TypeAlias = fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis
Column: TypeAlias = tuple[int, int]
"""Names the memory of a field, and one component of it."""

_Holder = TypeVar("_Holder", bound=fd.Function | fd.Cofunction | fd.Constant)


@cache
def _warn_of_slow_route() -> None:
    """Once in each process. Every rank warns, so that a filter that makes it an error stops them all."""
    if not _is_tested_release():
        warn_user(
            f"fenics_ldt's fast kernels rely on internals of Firedrake {TESTED_RELEASE}, but this is "
            f"{FIREDRAKE_VERSION}. So forms go through `assemble` and tapes through pyadjoint, which makes small "
            f"problems many times slower. Install Firedrake {TESTED_RELEASE}, or a release of fenics_ldt that is made "
            "for this one."
        )


def _takes_fast_route() -> bool:
    """`DIRECT_CALLS`, for the places where the other route costs the user time."""
    if not DIRECT_CALLS:
        _warn_of_slow_route()
    return DIRECT_CALLS


def matrix_for(form: ufl.Form, mat_type: str) -> fd.Matrix:
    """To assemble a 2-form into."""
    if not DIRECT_CALLS:
        return fd.assemble(form, mat_type=mat_type)
    from firedrake.assemble import get_assembler

    cached = get_assembler(form, mat_type=mat_type)
    return cached.allocate() if hasattr(cached, "parloops") else cached.assemble()


def assembler(form: ufl.Form, tensor: fd.Cofunction | fd.Matrix, mat_type: str = "aij") -> Callable[[], object]:
    """A function that assembles a 1-form or 2-form into `tensor`, with as little Python as is safe.

    Making it assembles once.
    """
    if not _takes_fast_route():
        fd.assemble(form, tensor=tensor)
        return partial(fd.assemble, form, tensor=tensor)
    from firedrake.assemble import get_assembler
    from pyop2 import global_kernel

    is_matrix = len(form.arguments()) == 2
    cached = get_assembler(form, mat_type=mat_type) if is_matrix else get_assembler(form)
    comm = form.arguments()[0].function_space().comm
    cached.assemble(tensor=tensor)
    if not hasattr(cached, "parloops"):
        return partial(cached.assemble, tensor=tensor)
    # Firedrake shares a form's assembler between tensors, so only the addresses of this moment are kept.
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
        dat.global_to_local_begin(fd.op2.READ)
        dat.global_to_local_end(fd.op2.READ)


def _with_halo_exchanges(calls: list[Any], loops: Sequence[Any], outputs: Any) -> list[Any]:
    """First fetch the inputs' stale halos. Afterwards add the outputs' halos to their owners' entries."""
    inputs = [loop.arguments[index].data for loop in loops for index in loop._g2l_idxs if index > 0]
    parts = list({id(part): part for data in inputs for part in data}.values())

    def fetch() -> None:
        for part in parts:
            _fetch_stale_halo(part)

    def send() -> None:
        for part in outputs:
            part.local_to_global_begin(fd.op2.INC)
            part.local_to_global_end(fd.op2.INC)

    return [fetch, *calls, send]


def owned_values(function: fd.Function | fd.Cofunction | fd.Constant) -> np.ndarray:
    """A copy of this rank's entries, in PETSc's order."""
    return np.concatenate([part.data_ro.reshape(-1) for part in function.dat])


def set_owned_values(function: _Holder, values: np.ndarray) -> _Holder:
    start = 0
    for part in function.dat:
        data = part.data
        data[...] = values[start : start + data.size].reshape(data.shape)
        start += data.size
    return function


def reader(function: fd.Cofunction) -> Callable[[], np.ndarray]:
    """A faster `owned_values`, whose result is valid until the function changes."""
    if not DIRECT_CALLS:
        return partial(owned_values, function)
    views = [part.data.reshape(-1) for part in function.dat]
    return (lambda: views[0]) if len(views) == 1 else partial(np.concatenate, views)


def writer(function: fd.Function) -> Callable[[np.ndarray], object]:
    """A faster `set_owned_values`."""
    if not DIRECT_CALLS:
        return partial(set_owned_values, function)
    views = [part.data.reshape(-1) for part in function.dat]
    ends = np.cumsum([0] + [len(view) for view in views]).tolist()
    pairs = [(view, slice(*ends[index : index + 2])) for index, view in enumerate(views)]
    with_halos = list(function.dat) if function.comm.size > 1 else []

    def write(values: np.ndarray) -> None:
        for view, place in pairs:
            view[:] = values[place]
        for part in with_halos:
            part.halo_valid = False
            part.increment_dat_version()

    return write


def template_vector(space: Space) -> PETSc.Vec:
    """A vector with the parallel layout of the space. It is Firedrake's: duplicate it before writing."""
    return space.dof_dset.layout_vec


def interpolate_largest(expression: ufl.core.expr.Expr, out: fd.Function) -> None:
    """At each node, the largest of the values that its cells give."""
    out.dat.data[...] = np.finfo(float).min
    fd.assemble(fd.interpolate(expression, out.function_space(), access=fd.op2.MAX), tensor=out)


def interpolator(expression: ufl.core.expr.Expr, target: Space | fd.Cofunction) -> Callable[[], Any]:
    """A function that interpolates again, into one result. Firedrake's `assemble` builds its loops at each call."""
    own = fd.get_interpolator(fd.interpolate(expression, target))
    return own._get_callable() if DIRECT_CALLS and type(own).__name__ == "SameMeshInterpolator" else own.assemble


def refresh_component_halo(source: fd.Function | fd.Cofunction | fd.Constant) -> None:
    """For `sub(i)` of a vector field. PyOP2 takes the halo of such a view for valid, and cannot exchange it."""
    if DIRECT_CALLS and isinstance(source.dat, fd.op2.DatView):
        whole = source.dat._parent
        whole.halo_valid = False
        _fetch_stale_halo(whole)


def fetch_halo(function: fd.Function) -> None:
    """So that its components can be read, as Irksome's Dirichlet values do. PyOP2 cannot exchange theirs."""
    for part in function.dat if DIRECT_CALLS else ():
        _fetch_stale_halo(part)


def estimated_degree(form: ufl.Form) -> int | tuple[int, ...]:
    """The quadrature degree that Firedrake would choose for integrals of one kind."""
    if not DIRECT_CALLS:
        return estimate_total_polynomial_degree(expand_derivatives(form))
    from tsfc.ufl_utils import compute_form_data

    degrees = [
        integral.metadata()["estimated_polynomial_degree"]
        for data in compute_form_data(form).integral_data
        for integral in data.integrals
    ]
    return max(degrees, key=np.max, default=0)


def needs_cell_geometry(element: finat.ufl.FiniteElementBase) -> bool:
    """Whether its basis depends on the cell's shape by more than a pullback, as that of Argyris does."""
    if not DIRECT_CALLS:
        return element.family() not in ("Lagrange", "Discontinuous Lagrange", "Q", "DQ", "Real")
    from tsfc.fem import needs_coordinate_mapping

    return needs_coordinate_mapping(element)


def columns_of(holder: fd.Function | fd.Cofunction | fd.Constant) -> dict[Column, slice]:
    """Where each component of each field lies in `owned_values`. Objects that share memory share these keys."""
    if isinstance(holder, fd.Constant) or not DIRECT_CALLS:
        return {(id(holder), 0): slice(None)}
    columns = {}
    start = 0
    for part in holder.dat:
        end = start + part.data_ro.size
        if isinstance(part, fd.op2.DatView):
            columns[id(part._parent), int(np.ravel_multi_index(part.index, part._parent.dim))] = slice(start, end, 1)
        else:
            columns.update({(id(part), index): slice(start + index, end, part.cdim) for index in range(part.cdim)})
        start = end
    return columns


def write_counts(holder: fd.Function | fd.Cofunction) -> dict[int, int]:
    """How often PyOP2 has given out each field's memory for writing, by the first half of its `columns_of`."""
    parts = [getattr(part, "_parent", part) for part in holder.dat] if DIRECT_CALLS else []
    return {id(part): part.dat_version for part in parts}


def sets_with_subsets() -> set[int]:
    """The ids of the sets, as of a space's nodes, of which the script holds a subset other than a condition's own."""
    if not DIRECT_CALLS:
        return set()
    objects = [each for each in gc.get_objects() if issubclass(type(each), fd.op2.Subset | fd.bcs.BCBase)]
    own = {id(vars(each).get("node_set")) for each in objects}
    return {id(each.superset) for each in objects if isinstance(each, fd.op2.Subset) and id(each) not in own}


def applied_conditions(holder: fd.Function | fd.Cofunction) -> list[tuple[fd.Function | fd.Cofunction, fd.DirichletBC]]:
    """Those applied to it or its parts while annotating, each with its target. Firedrake notes that, but not when."""
    parts = [part for name in ("subfunctions", "_components") for part in vars(holder).get(name, ())]
    found = [pair for part in parts if part is not holder for pair in applied_conditions(part)]
    return [(holder, bc) for bc in vars(holder).get("bcs", ())] + found


def boundary_value(bc: fd.DirichletBC) -> float | ufl.core.expr.Expr:
    """The expression that the user gave, before any interpolation."""
    return bc._original_arg


def attach_nullspace(basis: Basis, matrix: fd.Matrix, near: bool = False, transpose: bool = False) -> None:
    basis._apply(matrix, near=near, transpose=transpose)


def null_vectors(basis: Basis, space: Space) -> np.ndarray:
    """This rank's entries of its vectors, which have the length 1, in rows."""
    is_mixed = isinstance(basis, fd.MixedVectorSpaceBasis)
    sizes = [part.data_ro.size for part in fd.Function(space).dat]
    ends = np.cumsum([0, *sizes] if is_mixed else [0, sum(sizes)])
    rows = []
    for part, start, end in zip(basis, ends, ends[1:], strict=False):
        if isinstance(part, fd.VectorSpaceBasis):
            for values in [*map(owned_values, part._vecs), *[np.ones(end - start)] * bool(part._constant)]:
                rows.append(np.pad(values, (start, ends[-1] - end)) / space.comm.allreduce(values @ values) ** 0.5)
    return np.reshape(rows, (len(rows), ends[-1]))


def halved_topology(mesh: Mesh) -> tuple[Mesh, Mesh, np.ndarray]:
    """The mesh and its uniform refinement, with the straight cells of their DMPlex, and each fine cell's parent.

    Neither stays in a hierarchy, since that would replace any that the user's mesh is in.
    """
    level = "__level_info__"
    before = vars(mesh.topology).get(level)
    straight = fd.mesh.make_mesh_from_mesh_topology(mesh.topology, mesh.name)
    straight._distribution_parameters = mesh._distribution_parameters
    try:
        hierarchy = fd.MeshHierarchy(straight, 1)
    finally:
        vars(mesh.topology).pop(level, None)
        vars(mesh.topology).update({level: before} if before else {})
    fine = hierarchy[1]
    vars(fine.topology).pop(level)
    return straight, fine, hierarchy.fine_to_coarse_cells[1][: fine.cell_set.size, 0]


@contextmanager
def cautious_compiler() -> Iterator[None]:
    """For kernels of a degree that the user did not ask for.

    At -O3, GCC 12 can misalign a store in one, which kills the process: as in the cubic mass and stiffness of curved
    tetrahedra. The user's own PYOP2_CFLAGS still come last.
    """
    if not DIRECT_CALLS:
        yield
        return
    from pyop2 import configuration

    before = configuration["cflags"]
    configuration["cflags"] = f"-O2 {before}"
    try:
        yield
    finally:
        configuration["cflags"] = before


def basis_functions(basis: fd.VectorSpaceBasis) -> tuple[Sequence[fd.Function], bool]:
    """Its vectors, and whether it holds the constant too."""
    return basis._vecs, bool(basis._constant)


def is_checkpointed(tape: pyadjoint.Tape) -> bool:
    return tape._checkpoint_manager is not None


def block_kind(block: pyadjoint.Block) -> str:
    """The name of its class, if that is one of Firedrake's or pyadjoint's own on a release where they were tested."""
    is_known = type(block).__module__.startswith(("firedrake.adjoint_utils.blocks", "pyadjoint.adjfloat"))
    return type(block).__name__ if is_known and _takes_fast_route() else ""


def float_operator(block: pyadjoint.Block) -> Callable[..., Callable[..., float]]:
    """For arithmetic on AdjFloats: from `diff`, a tuple of arguments, to the derivative by those."""
    return block._operator.codegen


def taped_value(variable: pyadjoint.block_variable.BlockVariable, tape: pyadjoint.Tape) -> Any:
    """Its value when the tape last ran, or None if checkpointing has dropped it."""
    kept = variable.checkpoint
    if kept is None and is_checkpointed(tape):
        kept = next((step._checkpoint[variable] for step in tape.timesteps if variable in step._checkpoint), None)
    if kept is None:
        return variable.output if isinstance(variable.output, float) and not tape.recompute_count else None
    if isinstance(variable.output, fd.MeshGeometry):  # To restore its coordinates would move the user's mesh.
        return kept
    return taped_object(variable)._ad_restore_at_checkpoint(kept)


def taped_object(variable: pyadjoint.block_variable.BlockVariable) -> Any:
    """The user's object. Firedrake puts a stand-in in place of a Cofunction that was assembled and then assigned."""
    is_stand_in = type(variable.output).__name__ == "DelegatedFunctionCheckpoint"
    return variable.checkpoint if is_stand_in else variable.output


def eigenproblem_forms(solver: fd.LinearEigensolver) -> list[ufl.Form]:
    return [solver._problem.A, solver._problem.M]


_POINT_DOMAIN = ufl.Mesh(finat.ufl.VectorElement("P", ufl.interval, 1))


def _point_element(size: int) -> finat.ufl.VectorElement:
    return finat.ufl.VectorElement("DG", ufl.interval, 0, dim=size)


def point_variable(size: int) -> ufl.Coefficient:
    """A vector of plain numbers, for expressions that have no mesh."""
    return ufl.Coefficient(ufl.FunctionSpace(_POINT_DOMAIN, _point_element(size)))


def point_function(name: str, expression: ufl.core.expr.Expr, variables: Sequence[ufl.Coefficient]) -> str:
    """C source of `name(out, *variables)`, which evaluates a vector expression, made by TSFC."""
    import loopy
    import tsfc

    (size,) = expression.ufl_shape
    signature = ", ".join(f"const double *v{index}" for index in range(len(variables)))
    source = ""
    call = ""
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
    """Compile C once for all ranks, keeping the meaning of NaN."""
    flags = ("-fno-finite-math-only", "-fno-associative-math", "-fopenmp-simd")
    flags += petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    if not _takes_fast_route():
        return compiler.load(source, flags, comm)
    from pyop2 import compilation

    return compilation.load(source, "c", cppargs=flags, ldargs=("-lm",), comm=comm)
