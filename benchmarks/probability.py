"""Solves and seconds for 10 % at 95 %: `probability`, our subset simulation, and OpenTURNS on the same model.

OpenTURNS gets the model's exact gradient, and its noise already standard normal. The three samplers run a fixed number
of samples, and their cost is scaled to 10 % by their own estimates of the variance.
"""

import warnings

import firedrake as fd
import numpy as np
import openturns as ot
from scipy import stats

import fenics_ldt as ldt
from tests.support import known, problems

from .tools import timed, use_one_core

DEVIATION = 0.1 / 1.96
SEEDS = 3
SAMPLES = 4000


def beam():
    """The stress in a simply supported beam, over its strength."""
    laws = [stats.gumbel_r(1, 0.12), stats.lognorm(0.03), stats.lognorm(0.04), stats.weibull_min(20, scale=3.4)]
    return ldt.LimitState(lambda x: x[0] / (x[1] * x[2] ** 2 * x[3]), laws), 1


def darcy():
    """The pressure in the middle of a square with a rough lognormal permeability."""
    space = fd.FunctionSpace(fd.UnitSquareMesh(10, 10), "CG", 1)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    field = fd.Function(space)
    return ldt.RandomPDE(
        u,
        residual=(fd.exp(field) * fd.inner(fd.grad(u), fd.grad(v)) - v) * fd.dx,
        bcs=fd.DirichletBC(space, 0, "on_boundary"),
        random={field: ldt.MaternNoise(space, 0.3, sigma=0.5, smoothness=0.5)},
        observable=ldt.PointValue(u, [0.5, 0.5]),
    ), 0.3


ONE_INSTANTON = {
    "beam": beam,
    "six exponentials": known.sum_of_exponentials,
    "paraboloid": known.paraboloid,
    "model SDE": lambda: (problems.model_sde(100), 4.2),
    "Darcy": darcy,
}
OTHERS = {
    "four branches": known.four_branches,
    "thin band": known.band,
    "light damping": known.light_damping,
    "no instanton": known.both_at_once,
}


class Function(ot.OpenTURNSPythonFunction):
    """The model's F, by its own sampler. It counts the solves."""

    def __init__(self, model):
        super().__init__(model.layout.size, 1)
        self.model = model
        self.sampler = model.sampler()
        self.solves = 0

    def _exec(self, x):
        return self._exec_sample([x])[0]

    def _exec_sample(self, xs):
        self.solves += len(xs)
        noises = np.array(xs)
        parts = np.array_split(noises, -(-len(noises) // self.sampler.batch_size))
        return np.concatenate([self.sampler.values(part.T.copy()) for part in parts])[:, None]

    def _gradient(self, x):
        return self.model.at(self.model.layout.vector(np.array(x))).gradient().array_r[:, None].tolist()


def event_of(function, z):
    model = function.model
    noise = ot.RandomVector(ot.Normal(model.layout.size))
    side = ot.Greater() if z > model.noise_free_value() else ot.Less()
    return ot.ThresholdEvent(ot.CompositeRandomVector(ot.Function(function), noise), side, z)


def scaled(seconds, solves, deviation, probability, fixed=(0.0, 0)):
    factor = (deviation / DEVIATION) ** 2
    return fixed[0] + factor * seconds, fixed[1] + factor * solves, probability


def form_and_importance(model, z):
    function = Function(model)
    event = event_of(function, z)
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint([0.0] * model.layout.size)
    form = ot.FORM(solver, event)
    search = timed(form.run)[0], function.solves
    density = ot.Normal(form.getResult().getStandardSpaceDesignPoint(), [1.0] * model.layout.size)
    sampling = ot.ProbabilitySimulationAlgorithm(ot.StandardEvent(event), ot.ImportanceSamplingExperiment(density))
    return sampled(sampling, search)


def sampled(sampling, search=(0.0, 0)):
    sampling.setBlockSize(SAMPLES // 10)
    sampling.setMaximumOuterSampling(10)
    sampling.setMaximumCoefficientOfVariation(0)
    seconds = timed(sampling.run)[0]
    result = sampling.getResult()
    solves = result.getOuterSampling() * result.getBlockSize()
    return scaled(seconds, solves, result.getCoefficientOfVariation(), result.getProbabilityEstimate(), search)


def their_subsets(model, z):
    return sampled(ot.SubsetSampling(event_of(Function(model), z)))


def our_subsets(model, z):
    seconds, result = timed(lambda: ldt.subset_simulation(model, z, samples=SAMPLES))
    return scaled(seconds, result.samples, result.relative_error, result.probability)


def ours(model, z):
    runs = [timed(lambda seed=seed: ldt.probability(model, z, refine=False, seed=seed)) for seed in range(SEEDS)]
    return np.mean([[seconds, answer.solves, answer.probability] for seconds, answer in runs], axis=0)


use_one_core()
ot.Log.Show(ot.Log.ERROR)
warnings.simplefilter("ignore", ldt.AccuracyWarning)
for name, problem in (ONE_INSTANTON | OTHERS).items():
    model, z, *_ = problem()
    ldt.probability(model, z, tolerance=0.5)  # It compiles.
    methods = {"probability": ours, "our subsets": our_subsets, "their subsets": their_subsets}
    methods |= {"FORM and importance sampling": form_and_importance} if name in ONE_INSTANTON else {}
    results = {method: run(model, z) for method, run in methods.items()}
    print(name)
    for method, (seconds, solves, probability) in results.items():
        ratio = solves / results["probability"][1]
        print(f"  {method}: P = {probability:.3g}, {solves:,.0f} solves ({ratio:.1f}), {seconds:.2f} s", flush=True)
