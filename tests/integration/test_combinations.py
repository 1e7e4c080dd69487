"""The tables of docs/architecture.md, cell by cell. Other tests say whether the numbers are right."""

import re
from functools import cache

import firedrake as fd
import numpy as np
import pytest

import fenics_ldt as ldt
from tests.support.kinds import KINDS, Z, spde
from tests.support.processes import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::fenics_ldt.errors.AccuracyWarning")
PAGE = (ROOT / "docs" / "architecture.md").read_text()
STRENGTH = fd.Constant(1.0)
BUILT_IN = ["SDE", "SPDE", "RandomPDE", "LimitState", "TapedSPDE", "TapedModel"]


def table(heading):
    text = re.search(rf"(?m)^#+ {heading}\n(?:[^|\n].*\n|\n)*((?:\|.*\n)+)", PAGE)[1]
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines())
    return header, rows


def cells(heading):
    header, rows = table(heading)
    return [(row[0], column, cell) for row in rows for column, cell in zip(header[1:], row[1:], strict=True) if cell]


def assert_as_stated(answer, request):
    if answer == "no":
        with pytest.raises(ldt.ModelError):
            request()
    else:
        assert answer == "yes" and np.isfinite(number := request()) and number != 0


@cache
def model_of(kind):
    return KINDS[kind](STRENGTH)


@cache
def estimate_of(model):
    return ldt.estimate(model, Z, starts=1)


def size(state):
    return fd.norm(state) if isinstance(state, fd.Function) else np.linalg.norm(state)


def loaded(model, folder):
    estimate_of(model).save(folder / "estimate.h5")
    return ldt.load(folder / "estimate.h5", model)


REQUESTS = {
    "`probability`": lambda model, _: ldt.probability(model, Z, tolerance=0.5, max_solves=1500).probability,
    "`estimate`": lambda model, _: estimate_of(model).probability(),
    "`sweep`": lambda model, _: ldt.sweep(model, [Z / 2, Z], starts=1).rates.sum(),
    "`threshold`": lambda model, _: ldt.threshold(model, 1e-2, starts=1).z,
    "`check`": lambda model, _: len(estimate_of(model).check(samples=10).findings),
    "`monte_carlo`": lambda model, _: ldt.monte_carlo(model, Z / 100, samples=30, tail="upper").probability,
    "`importance_sampling`": lambda model, _: ldt.importance_sampling(estimate_of(model), samples=20).probability,
    "`moment_generating_function`": lambda model, _: ldt.moment_generating_function(model, 5).value(),
    "`load`": lambda model, folder: loaded(model, folder).probability(),
    "`log_probability_derivative`": lambda model, _: estimate_of(model).log_probability_derivative(STRENGTH),
    "`sensitivity`": lambda model, _: estimate_of(model).sensitivity(STRENGTH),
    "`state`": lambda model, _: size(estimate_of(model).state()),
    "`variance`": lambda model, _: size(estimate_of(model).variance(0.5)),
    "`crossing_rate`": lambda model, _: ldt.crossing_rate(model, Z, starts=1).frequency(),
    "`riccati`": lambda model, _: ldt.riccati(estimate_of(model)).prefactor,
    "`transition`": lambda model, _: ldt.transition(model, [1] if isinstance(model, ldt.SDE) else 1).rate,
}
EVENTS = {
    "Smooth": None,
    "`MaxOf`": lambda first, second, u: ldt.MaxOf(first, second),
    "`MaxInTime`": lambda first, second, u: ldt.MaxInTime(first),
    "`MaxInSpace`": lambda first, second, u: ldt.MaxInSpace(u),
    "`MaxInTime` of `MaxInSpace`": lambda first, second, u: ldt.MaxInTime(ldt.MaxInSpace(u)),
    "`MinOf`, with both branches at z": lambda first, second, u: ldt.MinOf(first, second),
    "`MinOf` of maxima": lambda first, second, u: ldt.MinOf(ldt.MaxInTime(first), ldt.MaxInTime(second)),
    "`MaxInTime` of `MinOf`": lambda first, second, u: ldt.MaxInTime(ldt.MinOf(first, second)),
    "A sum of two maxima": lambda first, second, u: ldt.MaxInTime(first) + ldt.MaxInTime(second),
}


@cache
def model_with(event):
    return spde(STRENGTH, EVENTS[event])


@pytest.mark.parametrize(("request_name", "kind", "answer"), cells("Models and requests"))
def test_models_and_requests(request_name, kind, answer, tmp_path):
    model = model_of(kind)
    assert_as_stated(answer, lambda: REQUESTS[request_name](model, tmp_path))


@pytest.mark.parametrize(("feature", "kind", "answer"), cells("Models and inputs or events"))
def test_models_and_inputs_or_events(feature, kind, answer):
    options = {"has_law": True} if feature == "A law" else {"event": EVENTS[feature]}
    assert_as_stated(answer, lambda: ldt.estimate(KINDS[kind](STRENGTH, **options), Z, starts=1).probability())


@pytest.mark.parametrize(("event", "request_name", "answer"), cells("Events and requests"))
def test_events_and_requests(event, request_name, answer):
    model = model_with(event)
    assert_as_stated(answer, lambda: REQUESTS[request_name](model, None))


def test_abilities():
    _, rows = table("Abilities")
    stated = {name.strip("`"): BUILT_IN if kinds == "all" else kinds.split(", ") for name, _, kinds in rows}
    protocols = [x for x in vars(ldt.abilities).values() if getattr(x, "__module__", "") == ldt.abilities.__name__]
    found = {
        each.__name__: [kind for kind in BUILT_IN if model_of(kind).ability(each)]
        for each in protocols
        if getattr(each, "_is_protocol", False)
    }
    assert found == stated
