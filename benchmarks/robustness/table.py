"""Runs the trials, and prints their verdicts."""

import json
import os
import shutil
import subprocess
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np

from benchmarks.accuracy import Rows
from benchmarks.harness import COMMAND, Bench, print_table
from benchmarks.robustness.judging import (
    PARTIAL,
    RIGHT,
    WRONG,
    Outcome,
    changes_percent,
    judge,
    read_models,
    reference_of,
    within_sigma_percent,
)
from benchmarks.robustness.trials import AS_IS, EXTENDED, TRIALS, Trial, photos_of
from sparkfsm.plan import STAGE_NAMES

_MOST_FOR_ALL_PAIRS = 50  # COLMAP matches larger sets in sequence
_PEER = "peer"
_VERDICTS = RIGHT, PARTIAL, WRONG


def robustness(bench: Bench) -> None:
    """Real sets, seeds and changed copies: right, partial or wrong. --only takes patterns, such as dino/*."""
    _table("Robustness", bench, list(TRIALS), _ours)


def robustness_peer(bench: Bench) -> None:
    """COLMAP's global mapper on the same sets as they are, judged in the same way."""
    trials = [trial for trial in TRIALS if trial.change == AS_IS and (trial.of.reference or trial.of.is_path)]
    _table("Robustness of COLMAP", bench, trials, _peer)


def _table(title: str, bench: Bench, trials: list[Trial], run: Callable[[Bench, Trial], Outcome]) -> None:
    chosen = [trial for trial in trials if bench.wants(trial.name)]
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    changes: list[tuple[float, float]] = []

    def rows() -> Rows:
        for real_set, own in groupby(_outcomes(bench, chosen, run), lambda outcome: outcome.trial.of):
            outcomes, reference = list(own), reference_of(real_set, bench.data)
            group = "set aside" if real_set.set_aside else "in development"
            of_set = []
            for outcome in outcomes:
                verdict, evidence = judge(outcome, reference, [each for each in outcomes if each is not outcome])
                silent = verdict == WRONG and outcome.status == 0
                if outcome.trial.is_unchanged or outcome.trial.change == _PEER:
                    of_set.append((_VERDICTS.index(verdict), silent))
                else:
                    counts[f"Changed copies, {group}"].update({verdict: 1, "silent": silent})
                sizes = f"{'+'.join(str(len(model.centers)) for model in outcome.models)} of {outcome.photos}"
                names = ", ".join(outcome.doubts), ", ".join(outcome.decisions)
                changes.append(changes_percent(outcome, reference))
                figures = *changes[-1], within_sigma_percent(outcome, reference)
                shown = ("" if np.isnan(each) else f"{each:.1f}" for each in figures)
                yield outcome.trial.name, verdict, outcome.status, sizes, outcome.seconds, *shown, *names, evidence
            if of_set:  # A set is as good as its worst seed.
                worst, silent = max(of_set)
                counts[f"As they are, {group}"].update({_VERDICTS[worst]: 1, "silent": silent})

    print_table(
        title,
        "Trial|Verdict|Status|Placed|Seconds on a core|Reprojection %|Cameras %|Within 2 σ %|Doubts|Decisions|Evidence",
        rows(),
    )
    totals = ([name, *(counts[name][key] for key in (*_VERDICTS, "silent"))] for name in sorted(counts))
    print_table(f"{title}: totals", "Sets|Right|Partial|Wrong|Wrong with status 0", totals)
    print_table(f"{title}: change since the last run", "Error|Trials|Median %|Least|Most", _change_rows(changes))


def _outcomes(bench: Bench, trials: list[Trial], run: Callable[[Bench, Trial], Outcome]) -> Iterator[Outcome]:
    """A trial runs on each core. A small run cannot fill several, and its result does not depend on their number."""
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        futures: dict[Trial, Future[Outcome]] = {}
        # Another seed starts from the matches of the set as it is, so it comes last.
        for trial in sorted(trials, key=lambda each: each.seed):
            photos_of(trial, bench.data)  # This thread makes the photos, since two trials may share them.
            as_is = futures.get(Trial(trial.of, AS_IS)) if trial.seed else None
            futures[trial] = pool.submit(_after, as_is, partial(run, bench, trial))
        yield from (futures[trial].result() for trial in trials)


def _after(earlier: Future[Outcome] | None, run: Callable[[], Outcome]) -> Outcome:
    wait([earlier] if earlier else [])
    return run()


def _change_rows(changes: list[tuple[float, float]]) -> Rows:
    for name, values in zip(("Reprojection", "Cameras"), np.reshape(changes, (-1, 2)).T, strict=True):
        if len(known := values[np.isfinite(values)]):
            yield name, len(known), np.median(known), known.min(), known.max()


def _ours(bench: Bench, trial: Trial) -> Outcome:
    (photos, originals), workspace = photos_of(trial, bench.data), bench.results / "robustness" / trial.name
    earlier = read_models(workspace / "sparse", originals)
    if not bench.resume or trial.change == EXTENDED:
        shutil.rmtree(workspace, ignore_errors=True)
    if trial.seed and not workspace.exists() and (as_is := workspace.with_name(AS_IS)).exists():
        shutil.copytree(as_is, workspace)
    # Without its record a stage runs again, and `matches` then reuses the rows that it has.
    for stage in STAGE_NAMES[STAGE_NAMES.index("matches") :]:
        (workspace / "stages" / f"{stage}.json").unlink(missing_ok=True)
    flags = ["--unset=all", "--master=local[1]", *trial.flags, *(f"--set={each}" for each in bench.options)]
    if trial.change == EXTENDED:
        _timed([*COMMAND, "run", photos_of(Trial(trial.of, "halved"), bench.data)[0], workspace, *flags])
        flags.append("--extend")
    status, seconds = _timed([*COMMAND, "run", photos, workspace, *flags])
    summary = json.loads(path.read_text()) if (path := workspace / "summary.json").exists() else {}
    decisions = {
        each["decision"] for stage in summary.get("stages", {}).values() for each in stage.get("decisions", [])
    }
    models = read_models(workspace / "sparse", originals)
    doubts = summary.get("doubts", [])
    return Outcome(trial, len(originals), status, seconds, doubts, models, sorted(decisions), earlier)


def _peer(bench: Bench, trial: Trial) -> Outcome:
    """Kept from run to run, since it is slow."""
    (photos, originals), out = photos_of(trial, bench.data), bench.results / "robustness-peer" / trial.of.name
    if bench.rerun_peer or not (out / "peer.json").exists():
        pairs = "exhaustive" if len(originals) <= _MOST_FOR_ALL_PAIRS else "sequential"
        pairs = "spatial" if pairs == "sequential" and trial.of.reference == "gps" else pairs
        status, seconds = _timed([sys.executable, "-m", "benchmarks.peer", photos, out, "global", "--pairs", pairs])
        if status:
            return Outcome(trial, len(originals), status, seconds, [], [])
    seconds = sum(json.loads((out / "peer.json").read_text())["seconds"].values())
    # COLMAP's mapper takes no GPS, so GPS may judge it.
    return Outcome(Trial(trial.of, _PEER), len(originals), 0, seconds, [], read_models(out / "all", originals))


def _timed(command: list[str | Path]) -> tuple[int, float]:
    started = time.monotonic()
    status = subprocess.run(command, capture_output=True, check=False).returncode
    return status, time.monotonic() - started
