"""2D reaction-diffusion: a Hessian action against a forward solve, and what blocks of columns save."""

import fenics_ldt as ldt
from fenics_ldt.prefactor.low_rank import low_rank_sweep

from .tools import fresh_noises, reaction_diffusion, timed, use_one_core

STEPS = 20
WIDTH = 8


def costs(model):
    noises = fresh_noises(model)
    forward, _ = timed(lambda: model.value(next(noises)), 2)
    action, _ = timed(lambda: model.hessian_action(next(noises)), 2)
    with model.session():
        point = model.at(next(noises))
        point.hessian(next(noises))
        block, _ = timed(lambda: point.hessians([next(noises) for _ in range(WIDTH)]))
    return (
        f"{model.storage.way}: forward {forward:.3g} s, Hessian action {action / forward:.2f} forward solves, "
        f"and {block / WIDTH / forward:.2f} in a block of {WIDTH}"
    )


def newton_steps(model):
    """Conjugate gradients need so few actions that the recursion would be the dearer Newton solver."""
    solution = ldt.find_instanton(model, 1.5, guess=ldt.find_instanton(model, 1.2))
    with solution.at_instanton("benchmark") as point:
        action, _ = timed(lambda: point.hessian(solution.noise), 2)
        sweep, _ = timed(lambda: low_rank_sweep(point, solution.multiplier, 8, 0))
    each = solution.counts["Hessian actions"] / solution.iterations
    return f"a Newton step takes {each:.1f} Hessian actions, and a sweep of rank 8 the time of {sweep / action:.1f}"


use_one_core()
for unknowns in (10_000, 100_000):
    for imex in (False, True):
        model = reaction_diffusion(unknowns, STEPS, imex)
        print(f"{model.state_size} unknowns, {'IMEX' if imex else 'implicit'}, {costs(model)}", flush=True)
        if unknowns == 10_000:
            print(f"  {newton_steps(model)}")
        if unknowns == 10_000 and not imex:
            smaller = reaction_diffusion(unknowns, STEPS, memory=model.storage.size / 4)
            print(f"  with a quarter of the memory, {costs(smaller)}")
        del model
