"""Peak memory with Revolve: against the number of steps, and over 500 Hessian actions."""

import json
import resource
import subprocess
import sys


def peak() -> float:
    """In MB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


def child(unknowns: int, steps: int, actions: int, snapshots: int) -> None:
    from .tools import fresh_noises, reaction_diffusion

    model = reaction_diffusion(unknowns, steps, imex=True, snapshots=snapshots or None)
    noises = fresh_noises(model)
    peaks = []
    model.value(next(noises))
    for _ in range(actions):
        model.hessian_action(next(noises))
        peaks.append(peak())
    print(json.dumps([peaks[0], peaks[-1], model.layout.vector_bytes / 1e6]))


def run(*arguments: int) -> list[float]:
    return json.loads(subprocess.check_output([sys.executable, "-m", "benchmarks.memory", *map(str, arguments)]))


if len(sys.argv) > 1:
    child(*map(int, sys.argv[1:]))
else:
    run(100, 4, 1, 2), run(100, 4, 1, 0)  # Compiling has a peak of its own.
    for name, snapshots in (("Revolve, 8 snapshots", 8), ("without Revolve", 0)):
        (_, short, _), (_, long, noise) = (run(10_000, steps, 1, snapshots) for steps in (40, 400))
        print(f"{name}: {short:.0f} MB at 40 steps, {long:.0f} MB at 400, ratio {long / short:.3f}", flush=True)
    print(f"a noise vector of 400 steps: {noise:.3f} MB")
    first, last, _ = run(1000, 20, 500, 4)
    print(f"Revolve: {first:.1f} MB after one Hessian action, {last:.1f} MB after 500")
