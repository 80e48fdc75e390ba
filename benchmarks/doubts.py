"""Inputs that invite a wrong model, and how well the stated uncertainty holds."""

import numpy as np

from benchmarks import scenes, streets
from benchmarks.accuracy import Rows
from benchmarks.harness import Bench, print_table
from benchmarks.scoring import center_errors
from sparkfsm.adjustment.choice import choose_solver
from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.rounds import Goal
from sparkfsm.adjustment.uncertainty import measure_uncertainty
from sparkfsm.geometry.georeferencing.gauge import BOUND_95
from sparkfsm.geometry.numerics.arrays import Floats
from sparkfsm.options import AdjustOptions

_WALKS = {
    "terrace, one house twice": streets.row([1, 2, 3, 4, 2, 5], 24),
    "terrace, two houses twice": streets.row([1, 2, 3, 4, 5, 2, 3, 6], 30, 1),
    "symmetric hall": streets.round_a_hall(28, True),
    "plain hall": streets.round_a_hall(28, False),
    "there and back": streets.row([1, 2, 3, 4], 24, 2, True),
}
_SOLVERS = {
    "ADMM, no options": AdjustOptions(),
    "ADMM, diagonal": AdjustOptions(metric="diagonal"),
    "Gauss-Newton": AdjustOptions(solver="gauss-newton"),
}


def repeated(bench: Bench) -> None:
    """Rendered streets with like houses, in order and with shuffled names."""

    def rows() -> Rows:
        for nth, (label, walk) in enumerate(_WALKS.items()):
            cells = []
            for shuffled in False, True:
                name = f"street{nth}{'-shuffled' * shuffled}"
                if not (bench.data / name).exists():
                    streets.write_photos(walk, bench.data / name, shuffled)
                run = bench.ours(name)
                cells += [run["mean_mm"], ", ".join(run["summary"]["doubts"])]
            yield label, *cells

    print_table("Repeated structure", "Scene|In order, mm|Doubts|Shuffled, mm|Doubts", rows())


def coverage(_: Bench) -> None:
    """The share of the cameras within the stated 95% bound, over eight seeds of each synthetic scene."""

    def rows() -> Rows:
        for label, make, images in (
            ("flight", scenes.flight, 300),
            ("loop", scenes.circuit, 200),
            ("tower", scenes.tower, 100),
        ):
            for name, solver in _SOLVERS.items():
                shares = [np.mean(errors_in_sigmas(make(images, 300, seed), solver) < BOUND_95) for seed in range(8)]
                yield label, name, 100 * np.mean(shares), 100 * min(shares), 100 * max(shares)

    print_table("Cameras within the 95% bound", "Scene|Solver|Mean %|Least|Most", rows())


def errors_in_sigmas(world: scenes.World, options: AdjustOptions) -> Floats:
    blocks, goal = scenes.in_blocks(world.points(), world.scene, 4), Goal(Priors(world.scene.cameras), 5.0, 60, 0.5)
    outcome = choose_solver(blocks, world.scene, options).adjust(blocks, world.scene, goal)
    return (
        center_errors(outcome.scene.centers, world.scene.centers)
        / measure_uncertainty(blocks, outcome, goal).position_sigmas
    )
