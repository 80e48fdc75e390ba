"""Each kind of fault in GPS is modelled, mended or refused, and the stated uncertainty holds."""

from dataclasses import replace

import numpy as np
import pytest
from gps_paths import ANY_FRAME, FRAME
from hypothesis import given, settings
from hypothesis import strategies as st
from refining import in_one_block, job_for, last_pass

from benchmarks import scenes
from benchmarks.faulty_gps import faulty_gps, gauge_errors
from sparkfsm.checks.cameras.focal_by_gps import focal_doubts
from sparkfsm.geometry.georeferencing.drifts import Drifts, Sizes
from sparkfsm.geometry.georeferencing.gauge import bounds
from sparkfsm.geometry.georeferencing.placing import place
from sparkfsm.geometry.georeferencing.survey import Survey
from sparkfsm.options import GeoOptions, Options
from sparkfsm.stages.adjust.reference_doubts import reference_doubts

COUNT = 48
FLIGHT = scenes.flight(COUNT, 10).scene
SECOND_HALF = np.arange(COUNT) >= COUNT // 2


def noise(sigma_m, count=COUNT):
    return np.random.default_rng(0).normal(0, sigma_m, (count, 3))


def placed(positions, scene=FLIGHT, **known):
    survey = Survey(FRAME.to_places(positions), np.ones(len(scene), int), np.arange(len(scene)), **known)
    return place(scene.moved(0, ANY_FRAME), np.full(len(scene), 110 * ANY_FRAME.scale), survey, GeoOptions(), True)


def errors_of(result):
    return gauge_errors(result.anchored.moves[0].after(ANY_FRAME))


def doubts_of(result):
    return list(reference_doubts(Options(), result, [], {"scale_bars": [], "ground_sample_m": 0.03}))


def decisions_of(result):
    return [each.decision for each in result.anchored.decisions]


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 9), min_size=1, max_size=3), st.integers(0, 99))
def test_offsets_and_drifts_are_those_of_the_dense_covariance(counts, seed):
    rng = np.random.default_rng(seed)
    flights = np.repeat(np.arange(len(counts)), counts)
    drifts = Drifts.of(flights, np.cumsum(rng.uniform(1, 5, len(flights))))
    sizes = Sizes(*rng.uniform(1, 20, (3, len(counts))))
    weights, errors = rng.uniform(0.5, 2, len(flights)), rng.normal(0, 5, (len(flights), 1))
    kept, changes = drifts.changes(sizes)
    from_changes = np.linalg.inv(changes[:, None] * (np.eye(len(kept)) - np.diag(kept[1:], -1)))
    at_fixes = (1 - drifts.shares[:, None]) * from_changes[drifts.knots] + drifts.shares[:, None] * from_changes[
        drifts.knots + 1
    ]
    covariance = (
        np.diag(weights**-2) + at_fixes @ at_fixes.T + (flights[:, None] == flights) * sizes.offset_sigmas[flights] ** 2
    )

    found = drifts.explain(errors, weights, sizes)
    assert (found.rows**2).sum() == pytest.approx(errors[:, 0] @ np.linalg.solve(covariance, errors[:, 0]))
    volume = found.log_volumes.sum() + 2 * np.log(sizes.offset_sigmas).sum() - 2 * np.log(weights).sum()
    assert volume == pytest.approx(np.linalg.slogdet(covariance)[1])


def test_two_receivers_at_once_with_heights_18_m_apart_do_not_tilt_the_model():
    times_s = 2.0 * (np.arange(COUNT) % (COUNT // 2)) + SECOND_HALF
    fixes = FLIGHT.centers + noise(0.5) + np.outer(SECOND_HALF, [1, -2, 18])
    survey = Survey(FRAME.to_places(fixes), np.ones(COUNT, int), np.argsort(np.argsort(times_s)), times_s=times_s)
    tilts = [
        errors_of(
            place(FLIGHT.moved(0, ANY_FRAME), np.ones(COUNT), replace(survey, receivers=each), GeoOptions(), True)
        )[0]
        for each in (SECOND_HALF.astype(int), None)
    ]
    assert tilts[0] < 0.4 and tilts[1] > 1


@pytest.mark.parametrize("pause_s, decisions", [(86_400, []), (0, ["fixes_offset"])])
def test_rtk_flights_from_two_bases_keep_their_scale(pause_s, decisions):
    fixes = FLIGHT.centers + noise(0.01) + np.outer(SECOND_HALF, [1.5, 0.8, 2])
    result = placed(fixes, sigmas=np.full((COUNT, 2), 0.01), times_s=2.0 * np.arange(COUNT) + pause_s * SECOND_HALF)
    assert np.less(errors_of(result), [0.02, 0.02]).all() and not doubts_of(result)
    assert decisions_of(result) == decisions


@pytest.mark.parametrize("sigma_m", [0.01, 1.0])
@pytest.mark.parametrize("missed", [0, 15, 35])
def test_tags_that_are_one_photo_late_are_put_right(sigma_m, missed):
    scene = FLIGHT.take(np.delete(np.arange(COUNT), missed))
    fixes = (FLIGHT.centers + noise(sigma_m))[:-1]
    result = placed(fixes, scene, sigmas=np.full((COUNT - 1, 2), sigma_m))
    assert decisions_of(result) == ["tags_shifted"] and errors_of(result)[1] < 0.5 * sigma_m + 0.01
    assert (
        not doubts_of(result)
        and np.nanmax(np.abs(FRAME.from_places(result.anchored.places) - scene.centers)) < 5 * sigma_m
    )


def test_a_receiver_that_lags_does_not_shrink_the_model():
    lagging = 0.7 * FLIGHT.centers + 0.3 * np.r_[FLIGHT.centers[:1], FLIGHT.centers[:-1]]
    assert errors_of(placed(lagging + noise(0.3)))[1] < 1


@pytest.mark.parametrize("count", [3, 4, 5])
def test_one_mistyped_degree_among_few_fixes_never_passes(count):
    fixes = np.full((COUNT, 3), np.nan)
    views = [0, 9, 25, 38, 47][:count]
    fixes[views] = (FLIGHT.centers + noise(0.5))[views]
    fixes[9, 1] += 111_000
    result = placed(fixes)
    assert not result.sites or doubts_of(result) or errors_of(result)[1] < 1
    assert count < 5 or result.gps_used.sum() == 4


def test_rtk_that_scatters_far_more_than_it_claims_refutes_the_model():
    (doubt,) = doubts_of(placed(FLIGHT.centers + noise(1.0), sigmas=np.full((COUNT, 2), 0.02)))
    assert doubt.refutes and "where they should hold 0.02 m" in doubt.evidence and len(doubt.views) == COUNT


def test_heights_that_drift_by_100_m_neither_tilt_the_model_nor_pass_for_feet():
    seconds = np.arange(COUNT) / COUNT
    result = placed(FLIGHT.centers + noise(0.5) + np.outer(100 * np.sin(1.8 * seconds), [0, 0, 1]))
    assert errors_of(result)[0] < 2.5 and "heights_converted" not in decisions_of(result) and not doubts_of(result)


@pytest.mark.parametrize("unit", [1, 0.3048, 1 / 0.3048])
def test_heights_in_another_unit_are_converted(unit):
    hilly = replace(FLIGHT, centers=FLIGHT.centers + np.outer(15 * np.sin(np.arange(COUNT)), [0, 0, 1]))
    result = placed((hilly.centers + noise(0.3)) * [1, 1, unit], hilly)
    assert decisions_of(result) == ["heights_converted"] * (unit != 1)
    assert np.abs(result.places[:, 2] - hilly.centers[:, 2]).max() < 1


@pytest.mark.parametrize("is_sound", [True, False])
def test_a_barometer_counts_only_if_it_is_steadier_than_the_gps(is_sound):
    fixes = FLIGHT.centers + noise(0.5) * [1, 1, 8]
    barometer_m = FLIGHT.centers[:, 2] - 70 + (0.1 if is_sound else 30) * noise(1.0)[::-1, 0]
    sigmas = [placed(fixes, altitudes_m=each).anchored.gps[0].sigmas[0, 2] for each in (barometer_m, None)]
    assert sigmas[0] < 0.3 if is_sound else sigmas[0] == sigmas[1]


def test_the_true_tilt_and_scale_lie_within_the_stated_bounds():
    within = 0
    for seed in range(20):
        result = placed(faulty_gps(FLIGHT.centers, seed))
        stated = bounds(result.sites[0].covariance)
        within += np.less(errors_of(result), [stated["tilt_deg"], stated["scale_percent"]]).all()
        assert stated["tilt_deg"] < 6 and stated["scale_percent"] < 3
    assert within >= 17


def test_no_clean_flight_is_doubted_or_mended():
    results = [placed(faulty_gps(FLIGHT.centers, seed, clean=True)) for seed in range(8)]
    assert not any(doubts_of(each) or decisions_of(each) or not each.gps_used.all() for each in results)


@pytest.mark.parametrize(
    "options", [{}, {"adjust.solver": "admm"}, {"adjust.solver": "admm", "adjust.metric": "diagonal"}]
)
def test_the_adjustment_is_not_bent_by_an_offset_between_two_precise_flights(options):
    world = scenes.flight(30, 150)
    true, is_second = world.scene, np.arange(30) >= 15
    places = FRAME.to_places(true.centers + noise(0.01, 30) + np.outer(is_second, [1.5, 0.8, 2]))
    survey = Survey(places, np.ones(30, int), np.arange(30), sigmas=np.full((30, 2), 0.01), receivers=is_second * 1)
    start = replace(true, centers=true.centers + noise(0.2, 30)[::-1]).moved(0, ANY_FRAME)
    found = last_pass(job_for(in_one_block(world.seen, start), start, survey, **options), start).state.scene
    errors = found.centers - true.centers
    assert np.abs(errors - errors.mean(0)).max() < 0.08


@pytest.mark.parametrize("factor", [1.0, 1.2, 4.5])
def test_gps_shows_a_focal_length_that_level_ground_cannot(factor):
    """The model that the pictures give with a focal length that is too short by `factor`."""
    rng = np.random.default_rng(0)
    true = scenes.flight(COUNT, 10, flat=True).scene
    tilts = rng.normal(0, 0.03, (COUNT, 2))
    rotations = true.rotations.copy()
    rotations[:, 2] = np.c_[tilts / factor, -np.ones(COUNT)]
    found = replace(
        true, rotations=rotations, centers=true.centers + np.c_[110 * tilts * (1 - factor**-2), np.zeros(COUNT)]
    )
    doubts = list(focal_doubts(placed(true.centers + noise(0.4), found).anchored, np.full(COUNT, 110 / factor)))
    assert [each.evidence for each in doubts] == ["the GPS asks for a much longer one than 3000 px"] * (factor > 2)
