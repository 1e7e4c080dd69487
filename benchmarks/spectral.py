"""Whole estimates against jitted JAX codes that use the same continuation, and ARPACK."""

import time
from functools import cache

from .tools import timed, use_one_core

use_one_core()
began = time.perf_counter()
import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402

jax_import = time.perf_counter() - began

import numpy as np  # noqa: E402
from mpi4py import MPI  # noqa: E402
from scipy.sparse.linalg import LinearOperator, eigsh  # noqa: E402

import fenics_ldt as ldt  # noqa: E402
from fenics_ldt.linalg.layout import NoiseBlock, NoiseLayout  # noqa: E402
from tests.support import problems  # noqa: E402

jax.config.update("jax_enable_x64", True)
EIGENVALUES = 24


def heun(linear, nonlinear, forcing, observe, start, steps):
    """The observable after Heun steps with an integrating factor."""
    factor = jnp.exp(linear / steps)

    def step(u, noise):
        load = noise @ forcing / np.sqrt(steps)
        first = nonlinear(u) / steps + load
        second = nonlinear(factor * (u + first)) / steps + load
        return factor * (u + first / 2) + second / 2, None

    return lambda noise: observe(jax.lax.scan(step, start, noise)[0])


def spectral_kdv(points, steps):
    k = jnp.arange(points // 2 + 1)
    x = 2 * np.pi * jnp.arange(points) / points
    forcing = jnp.fft.rfft(jnp.stack([jnp.sin(x), jnp.cos(x)]) / np.sqrt(np.pi))
    return heun(
        -0.04 * k**2 + 0.04j * k**3,
        lambda u: -0.5j * k * jnp.fft.rfft(jnp.fft.irfft(u) ** 2),
        forcing,
        lambda u: jnp.fft.irfft(u)[0],
        0 * forcing[0],
        steps,
    )


def model_sde(steps):
    return heun(
        jnp.array([-1.0, -4.0]),
        lambda x: jnp.array([-x[0] * x[1], x[0] ** 2]),
        jnp.diag(jnp.array([1, 0.5])),
        lambda x: x[0] + 2 * x[1],
        jnp.zeros(2),
        steps,
    )


class JaxModel(ldt.Model):
    """Like the product, it keeps the linearisation for all Hessian actions at one point."""

    def __init__(self, function, steps):
        super().__init__(NoiseLayout(MPI.COMM_SELF, [NoiseBlock(steps, np.arange(2, dtype=np.uint64))]))
        self._function = jax.jit(function)
        self._linearise = jax.jit(lambda noise: jax.linearize(jax.grad(function), noise))
        self._apply = jax.jit(lambda hessian, direction: hessian(direction))

    def at(self, noise):
        table = noise.array_r.reshape(-1, 2).copy()
        linearised = cache(lambda: self._linearise(table))
        return self.point(
            noise,
            float(self._function(table)),
            gradient=lambda: np.ravel(linearised()[0]),
            hessian=lambda direction: np.ravel(self._apply(linearised()[1], direction.array_r.reshape(-1, 2))),
        )


def jax_estimate(model, z):
    instanton = ldt.find_instanton(model, z)
    point = model.at(instanton.noise)
    unit = instanton.noise.array_r / instanton.noise.norm()

    def action(x):
        image = point.hessian(model.layout.vector(x - unit * (unit @ x))).array_r
        return instanton.multiplier * (image - unit * (unit @ image))

    operator = LinearOperator((len(unit),) * 2, action, dtype=float)
    values = eigsh(operator, EIGENVALUES, tol=1e-5, v0=model.layout.normal(0), return_eigenvectors=False)
    return instanton.rate, (2 * instanton.rate * np.prod(1 - values)) ** -0.5


def own_estimate(model, z, **options):
    estimate = ldt.estimate(model, z, **options)
    return estimate.rate, estimate.prefactor


def measure(name, build, solve, reference, baseline=None):
    build_seconds, model = timed(build)
    first, _ = timed(lambda: solve(model))
    seconds, result = timed(lambda: solve(model), 2)
    errors = np.abs(np.divide(result, reference) - 1)
    ratio = f", {baseline / seconds:.1f} times as fast as JAX" if baseline else ""
    print(
        f"{name}: {seconds:.3g} s{ratio}; errors of I {errors[0]:.3%} and C {errors[1]:.3%}; "
        f"set-up and compiling {max(build_seconds + first - seconds, 0):.1f} s",
        flush=True,
    )
    return seconds, errors.max()


def compare(name, build, z, reference, baseline):
    for options in ({"starts": 1}, {}):
        label = f"{name}, fenics_ldt with {options or 'defaults'}"
        measure(label, build, lambda model, options=options: own_estimate(model, z, **options), reference, baseline)


print(f"importing JAX: {jax_import:.1f} s")
KDV = (34.696, 1.0793e-2)
for size in ((128, 1000), (64, 1125), (80, 1125), (96, 1125), (128, 1250), (192, 1250), (384, 1500)):
    seconds, error = measure(
        f"KdV, JAX {size}",
        lambda size=size: JaxModel(spectral_kdv(*size), size[1]),
        lambda model: jax_estimate(model, problems.KDV_Z),
        KDV,
    )
    if error <= 1e-3:
        break
compare("KdV (96, 250)", lambda: problems.kdv(96, 250), problems.KDV_Z, KDV, seconds)

SDE = (4.61038, 0.32301)
seconds, _ = measure("SDE, JAX", lambda: JaxModel(model_sde(2000), 2000), lambda model: jax_estimate(model, 3), SDE)
compare("SDE", lambda: problems.model_sde(2000), 3, SDE, seconds)
