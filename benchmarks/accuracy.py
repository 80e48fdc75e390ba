"""Accuracy beside COLMAP and the paper."""

from collections.abc import Iterator

import numpy as np

from benchmarks.harness import STRECHA_FLAGS, Bench, print_table

PAPER_MM = {"fountain-P11": 2.9, "entry-P10": 6.0, "Herz-Jesus-P8": 3.7, "Herz-Jesus-P25": 17.3}
PAPER_MM |= {"castle-P19": 23.3, "castle-P30": 35.8}
_NO_ADJUSTMENT = "--set", "adjust.max_rounds=0"
BEST_MAPPER = {"aerial1000": "hierarchical", "loop1000": "global"}
Rows = Iterator[tuple[object, ...]]


def strecha(bench: Bench) -> None:
    """Mean position errors on Strecha's six scenes, before and after adjustment."""

    def rows() -> Rows:
        flags = *STRECHA_FLAGS, "--set", "clusters.max_size=7"
        for name, paper_mm in PAPER_MM.items():
            before, after = bench.ours(name, *flags, *_NO_ADJUSTMENT), bench.ours(name, *flags, fresh=False)
            ours = (
                f"{before['images']} of {before['summary']['images']}",
                before["summary"]["stages"]["clusters"]["clusters"],
            )
            yield name, *ours, before["mean_mm"], paper_mm, after["mean_mm"]

    print_table("Strecha", "Scene|Images|Clusters|Averaged mm|Paper mm|Adjusted mm", rows())


def hard(bench: Bench) -> None:
    """200 images with 2% wrong matches and 3% look-alikes, averaged over three seeds."""

    def rows() -> Rows:
        for kind in "aerial", "loop":
            for side, run in ("sparkfsm", bench.ours), ("COLMAP global", bench.peer):
                found = [run(f"hard-{kind}-{seed}") for seed in (1, 2, 3)]
                means = (np.mean([each[key] for each in found]) for key in ("images", "observations", "mean_mm"))
                yield kind, side, *means, max(each["max_mm"] / each["median_mm"] for each in found)

    print_table("Synthetic, hard", "Scene|Mapper|Images|Observations|Mean mm|Worst / median", rows())


def completeness(bench: Bench) -> None:
    """The paper's sweep of the completeness ratio, on the loop, without adjustment."""

    def rows() -> Rows:
        for ratio in 0.0, 0.1, 0.3, 0.5, 0.7:
            found = bench.ours(
                "loop1000", "--set", f"clusters.completeness={ratio}", *_NO_ADJUSTMENT, label="sweep", fresh=not ratio
            )
            clusters = found["summary"]["stages"]["clusters"]
            lost = 100 * clusters["edges_in_no_cluster"] / clusters["edges"]
            yield ratio, clusters["clusters"], lost, clusters["repeated_images"], found["images"], found["mean_mm"]

    print_table("Completeness", "Ratio|Clusters|Edges lost %|Images repeated|Images|Averaged mm", rows())


def solvers(bench: Bench) -> None:
    """Gauss-Newton, and ADMM with each metric, on the same triangulated points: three seeds of each scene."""

    def rows() -> Rows:
        for name in (f"{kind}1000{seed}" for kind in ("aerial", "loop") for seed in ("", "-1", "-2")):
            for nth, (solver, metric) in enumerate(
                [("gauss-newton", "auto"), ("admm", "curvature"), ("admm", "diagonal")]
            ):
                flags = f"--set=adjust.solver={solver}", f"--set=adjust.metric={metric}"
                found = bench.ours(name, *flags, label="solvers", fresh=nth == 0)
                rounds = [each for one in found["summary"]["stages"]["adjust"]["passes"] for each in one["rounds"]]
                primal = [each["primal_residual"] for each in rounds]
                seconds = sum(each["seconds"] for each in rounds)
                yield name, solver, metric, len(rounds), seconds, primal[-1] / (max(primal) or 1), found["mean_mm"]

    print_table("Solvers", "Scene|Solver|Metric|Rounds|Their seconds|Last primal residual / largest|Mean mm", rows())
