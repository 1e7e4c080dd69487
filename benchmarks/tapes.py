"""Compiled tapes: Darcy's against pyadjoint's own replay, and a hand-written step against an SPDE."""

import sys
from functools import partial
from pathlib import Path

import fenics_ldt as ldt
from tests.support import problems

from .tools import timed, use_one_core

sys.path.append(str(Path(__file__).parents[1] / "demos"))
from darcy import darcy


def hessian_action(model: ldt.TapedModel) -> float:
    with model.session():
        point = model.layout.vector(model.layout.normal(1))
        model.value(point)
        model.hessian_action(point)
        return timed(partial(model.hessian_action, point), 5)[0]


def whole(build) -> tuple[ldt.Estimate, float]:
    seconds, estimate = timed(lambda: ldt.estimate(build(), z=3, eigenvalues=30))
    return estimate, seconds


def by_pyadjoint(cells: int = 32) -> ldt.TapedModel:
    """A callback makes pyadjoint replay the tape."""
    return darcy(cells, taped=True, eval_cb_post=lambda *_: None)


use_one_core()
for small in (darcy(8), darcy(8, taped=True), by_pyadjoint(8)):
    hessian_action(small)
own = hessian_action(darcy(32, taped=True))
theirs = hessian_action(by_pyadjoint())
print(f"Darcy, Hessian action: {1e3 * own:.2f} ms, and {1e3 * theirs:.0f} ms by pyadjoint, ratio {theirs / own:.0f}")
reference, slowest = whole(by_pyadjoint)
print(f"Darcy by pyadjoint, with set-up: {slowest:.1f} s; I = {reference.rate:.10g}, C = {reference.prefactor:.8g}")
for name, build in (("compiled", partial(darcy, 32, taped=True)), ("as a RandomPDE", partial(darcy, 32))):
    estimate, seconds = whole(build)
    print(
        f"  {name}: {seconds:.2f} s, ratio {slowest / seconds:.1f}; "
        f"I = {estimate.rate:.10g}, C = {estimate.prefactor:.8g}"
    )

for model in problems.taped_burgers(8, 4):
    ldt.estimate(model, 2, starts=1)
set_up, models = timed(partial(problems.taped_burgers, 48, 100))
(taped, first), (spde, second) = (timed(partial(ldt.estimate, model, 2, starts=1)) for model in models)
print(
    f"Burgers: {taped:.2f} s taped, {spde:.2f} s as an SPDE, ratio {taped / spde:.1f}; set-up of both {set_up:.1f} s; "
    f"I differs by {first.rate / second.rate - 1:.0e}, and C by {first.prefactor / second.prefactor - 1:.0e}"
)
