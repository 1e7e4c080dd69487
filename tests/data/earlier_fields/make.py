"""Files and restart folders whose random fields are those of an earlier release.

Run it with that release first on PYTHONPATH, and the folder to write as its argument: `release_1` for 0.1,
and `release_2` for 0.2. The tests build the same models from this file.
"""

import json
import sys
from pathlib import Path

import firedrake as fd
import numpy as np
from scipy import stats

import fenics_ldt as ldt


def exponential(x, y):
    return np.exp(-abs(x[0] - y[0]) / 0.4)


def heat(cells=8, element=("CG", 1), noise=lambda space: ldt.MaternNoise(space, 0.4, smoothness=0.5), steps=3):
    space = fd.FunctionSpace(fd.UnitIntervalMesh(cells), *element)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    drift = -(u + u**3) * v * fd.dx
    return ldt.SPDE(u, drift=drift, noise=noise(space), observable=u * fd.dx, times=np.linspace(0, 1, steps + 1))


def long_bar():
    """Beyond 2,000 nodes, the variance was interpolated."""
    return heat(2100, noise=lambda space: ldt.MaternNoise(space, 0.005), steps=1)


def cellwise_bar():
    return heat(element=("DG", 0), noise=lambda space: ldt.KernelNoise(space, exponential, rank=6))


def rod(family="CG", degree=1, noise=lambda space: ldt.MaternNoise(space, 0.4), cells=8):
    mesh = fd.UnitIntervalMesh(cells)
    space = fd.FunctionSpace(mesh, "CG", 1)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    k = fd.Function(fd.FunctionSpace(mesh, family, degree), name="k")
    return ldt.RandomPDE(
        u,
        residual=(k * u.dx(0) * v.dx(0) - v) * fd.dx,
        bcs=fd.DirichletBC(space, 0, "on_boundary"),
        random={k: ldt.RandomField(noise(k.function_space()), stats.lognorm(0.2))},
        observable=ldt.MaxInSpace(u),
    )


def cellwise_rod():
    return rod("DG", 0)


def truncated_rod():
    return rod(noise=lambda space: ldt.KernelNoise(space, exponential, rank=6))


MODELS = {
    "release_1": {"heat": (heat, 1.5), "long_bar": (long_bar, 0.3), "cellwise_bar": (cellwise_bar, 1.5)},
    "release_2": {
        "heat": (heat, 1.5),
        "rod": (rod, 0.25),
        "cellwise_rod": (cellwise_rod, 0.25),
        "truncated_rod": (truncated_rod, 0.25),
    },
}
OPTIONS = {"eigenvalues": 1, "starts": 1}


def numbers(estimate):
    """The state's entries are sorted, since their order is the mesh's own."""
    state = np.sort(estimate.state(*([1.0] if isinstance(estimate.model, ldt.SPDE) else [])).dat.data_ro)
    return [estimate.rate, estimate.probability(), *state[:: 1 + len(state) // 20]]


def questions(folder):
    """Those that keep a restart folder for each of several tasks, or for samples."""
    levels = ldt.sweep(heat(), [1.4, 1.6], output=folder, **OPTIONS)
    sampled = ldt.monte_carlo(heat(), 0.3, samples=100, output=folder)
    return [*(each.rate for each in levels), sampled.probability]


if __name__ == "__main__":
    root = Path(sys.argv[1])
    expected = {"questions": questions(root / "questions")}
    for name, (build, z) in MODELS[root.name].items():
        estimate = ldt.estimate(build(), z, output=root / name if name in ("heat", "rod") else None, **OPTIONS)
        estimate.save(root / f"{name}.h5")
        expected[name] = numbers(estimate)
    (root / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
