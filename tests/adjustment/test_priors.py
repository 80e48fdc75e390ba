from dataclasses import replace

import numpy as np
import pytest
from gps_paths import gps_errors
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation
from small_worlds import as_rig

from benchmarks import scenes
from sparkfsm.adjustment.choice import choose_solver
from sparkfsm.adjustment.coarse import CoarseSpace, Grouping
from sparkfsm.adjustment.gps_terms import gps_terms
from sparkfsm.adjustment.prior_terms import LensPrior, RotationPrior
from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.rounds import Goal
from sparkfsm.adjustment.unknowns import WIDTH, Unknowns
from sparkfsm.geometry.similarity import Similarity
from sparkfsm.options import AdjustOptions

KINDS = "lens", "fix", "drift", "rotation"


def measured(kind, scene, sigma_factor=1.0):
    """A term whose readings are a few σ off, and which lacks those of the second view."""
    rng, count = np.random.default_rng(0), len(scene)
    centers = scene.centers + rng.normal(0, 2, (count, 3))
    rotations = Rotation.from_rotvec(rng.normal(0, 0.5, (count, 3))).as_matrix() @ scene.rotations
    centers[1], centers[2, 2], rotations[1] = np.nan, np.nan, np.nan
    return {
        "lens": LensPrior(replace(scene.cameras, lenses=scene.cameras.lenses * 1.05)),
        **dict(zip(("fix", "drift"), gps_terms([gps_errors(centers, sigma_factor, sigma_factor)]), strict=True)),
        "rotation": RotationPrior(rotations, sigma_factor * np.tile([0.1, 0.2, np.inf], (count, 1))),
    }[kind]


@pytest.fixture(scope="module", params=["lone", "rig", "rig with a held view"])
def unknowns(request):
    scene, rigs = as_rig(scenes.rig_flight(3, 5).scene, 5)
    held = np.arange(len(scene)) == 7 if "held" in request.param else None
    unknowns = Unknowns.of(replace(scene, held=held), None if request.param == "lone" else rigs)
    biases = measured("fix", scene).biases(scene)
    return replace(unknowns, biases=biases + np.random.default_rng(0).normal(0, 1, biases.shape))


def finite_differences(function, unknowns):
    steps = 1e-6 * np.eye(unknowns.layout.slots * WIDTH).reshape(-1, unknowns.layout.slots, WIDTH)
    return np.array([function(unknowns.stepped(step)) - function(unknowns.stepped(-step)) for step in steps]) / 2e-6


@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_is_half_the_derivative_of_the_robust_cost(unknowns, kind):
    term = measured(kind, unknowns.scene)
    cost, gradient = term.gradient(unknowns)
    expected = finite_differences(lambda moved: term.gradient(moved)[0], unknowns)
    assert cost > 10
    np.testing.assert_allclose(2 * gradient.ravel(), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_the_curvature_is_that_of_the_residuals_finite_differences(unknowns, kind):
    # With sigmas this wide, the robust loss is a plain square. The lens's loss is one already.
    factor = 1.0 if kind == "lens" else 1e6
    term, space = measured(kind, unknowns.scene, factor), CoarseSpace.of(unknowns, Grouping.singly(unknowns))
    transposed = finite_differences(lambda moved: term.residuals(moved).errors.ravel(), unknowns)
    in_space = block_diag(*space.basis).T @ transposed
    found = term.quadratic(unknowns, space).coarse.to_scipy().toarray()
    np.testing.assert_allclose(found, in_space @ in_space.T, rtol=1e-4, atol=1e-6 / factor**2)
    samples = term.random_gradients(unknowns, 4000, np.random.default_rng(0)).reshape(-1, 4000)
    np.testing.assert_allclose(samples.var(1), (transposed**2).sum(1), rtol=0.15, atol=1e-9 / factor**2)


def test_a_term_with_no_readings_adds_nothing(unknowns):
    count, space = len(unknowns.scene), CoarseSpace.of(unknowns, Grouping.singly(unknowns))
    priors = Priors(
        RotationPrior(np.full((count, 3, 3), np.nan), np.ones((count, 3))),
    )
    total = priors.quadratic(unknowns, space)
    assert total.cost == 0 and not total.gradient.any() and not total.coarse.blocks.any()


@pytest.mark.parametrize("options", [AdjustOptions(), AdjustOptions(solver="admm", metric="diagonal")])
def test_a_gimbal_settles_the_roll_that_fixes_on_a_line_leave_open(flight, options):
    true, count = flight.scene, len(flight.scene)
    pivot, line = true.centers[0], true.centers[10] - true.centers[0]
    roll = Rotation.from_rotvec(np.radians(1) * line / np.linalg.norm(line)).as_matrix()
    rolled = Similarity(1.0, roll, pivot - roll @ pivot)
    start, points = true.moved(0, rolled), replace(flight.points(), xyz=rolled.apply(flight.points().xyz))
    fixes = np.where(np.isin(np.arange(count), [0, 10])[:, None], true.centers, np.nan)
    gps = Priors(*gps_terms([gps_errors(fixes, 1.0)]))
    term = RotationPrior(true.rotations, np.tile(np.radians([0.5, 0.5, np.inf]), (count, 1)))

    def height_error_m(*references):
        blocks, goal = scenes.in_blocks(points, start, 3), Goal(Priors(true.cameras, *references), 5.0, 60, 0.1)
        outcome = choose_solver(blocks, start, options).adjust(blocks, start, goal)
        return np.abs(outcome.scene.centers - true.centers)[:, 2].max()

    assert height_error_m(gps, term) < 0.1 and height_error_m(gps) > 1
