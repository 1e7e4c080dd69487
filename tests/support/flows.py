"""A lid-driven cavity, into which fluid may also be pushed."""

import firedrake as fd


def enclosure(cells, lid, inflow):
    """The Stokes drift, the mass, and a model's other arguments. Only the lid's right corner moves with it."""
    mesh = fd.UnitSquareMesh(cells, cells)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    w = fd.Function(space)
    u, p = fd.split(w)
    v, q = fd.TestFunctions(space)
    _, y = fd.SpatialCoordinate(mesh)
    constants = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    parts = {
        "u": w,
        "observable": fd.conditional(y < 0.5, u[0], 0) * fd.dx,
        "bcs": [
            fd.DirichletBC(space.sub(0), 0, (2, 3)),
            fd.DirichletBC(space.sub(0), fd.as_vector([lid, 0]), 4),
            fd.DirichletBC(space.sub(0), fd.as_vector([6 * inflow * y * (1 - y), 0]), 1),
        ],
        "nullspace": fd.MixedVectorSpaceBasis(space, [space.sub(0), constants]),
    }
    return (p * fd.div(v) + q * fd.div(u) - fd.inner(fd.grad(u), fd.grad(v))) * fd.dx, fd.inner(u, v) * fd.dx, parts
