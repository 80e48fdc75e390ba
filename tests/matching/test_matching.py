import os
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from small_worlds import field

from sparkfsm.formats.photos.decoding import decode
from sparkfsm.matching import byte_products, economy, pairing, probing, ranking, retrieval, sift
from sparkfsm.matching.descriptors import Descriptors, match_descriptors
from sparkfsm.matching.sift import extract_features
from sparkfsm.matching.verification import Keypoints, verify
from sparkfsm.options import FeatureOptions, MatchOptions


def unit_descriptors(rng, count):
    values = rng.random((count, 128)) ** rng.uniform(1, 20, (count, 1))
    return (256 * values / np.linalg.norm(values, axis=1, keepdims=True)).clip(0, 127).astype(np.uint8)


@pytest.mark.skipif(not byte_products.AVAILABLE, reason="this processor takes the BLAS path")
@given(st.integers(0, 200), st.integers(2, 200), st.integers(1, 9))
def test_byte_products_rank_exactly_as_blas_does(queries, candidates, count):
    rng = np.random.default_rng(queries)
    asked, library = (unit_descriptors(rng, size) for size in (queries, candidates))
    cells = ranking.file_in_cells(library, rng.integers(0, count, candidates), count)
    probes = rng.random((count, queries)).argsort(0)[:3]
    np.testing.assert_array_equal(
        *(rank(asked, probes, cells) for rank in (ranking.rank_by_bytes, ranking.rank_by_blas))
    )


@pytest.mark.skipif(not byte_products.AVAILABLE, reason="needs AVX2")
@given(st.integers(0, 200), st.integers(1, probing.MAX_CELLS))
def test_byte_products_probe_the_nearest_cells_exactly_as_blas_does(queries, cells):
    rng, count = np.random.default_rng(queries), min(cells, 6)
    asked, centers = (unit_descriptors(rng, size) for size in (queries, cells))
    probes = probing.probe_by_bytes(asked, centers, count)
    np.testing.assert_array_equal(probes, probing.probe_by_blas(asked, centers, count))
    distances = np.square(centers[:, None].astype(int) - asked).sum(2)
    np.testing.assert_allclose(np.take_along_axis(distances, probes, 0), np.sort(distances, 0)[:count], atol=1)


@given(st.integers(0, 300), st.integers(0, 300))
def test_few_descriptors_are_searched_exactly_and_equal_ones_match_nothing(first, second):
    descriptors = 2 * unit_descriptors(np.random.default_rng(first), 300)
    descriptors[1] = descriptors[0]
    found = match_descriptors(*(Descriptors.prepare(descriptors[:n]) for n in (first, second)), 0.8)
    assert found.tolist() == [[row, row] for row in range(2, min(first, second))]


@pytest.mark.skipif(not byte_products.AVAILABLE, reason="needs AVX2")
def test_byte_products_on_a_processor_with_avx2_alone():
    environment = os.environ | {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+avx,+fma"}
    code = "import sparkfsm, conftest, test_matching as t; assert t.byte_products.LANES == 8"
    code += "; t.test_byte_products_rank_exactly_as_blas_does()"
    code += "; t.test_byte_products_probe_the_nearest_cells_exactly_as_blas_does()"
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    # Other folders have a conftest too, and the one in the current folder comes first.
    subprocess.run([sys.executable, "-c", code], env=environment, cwd=Path(__file__).parents[1], check=True)


@pytest.fixture(scope="module")
def features(demo_photos):
    return [
        extract_features(path.read_bytes(), None, FeatureOptions(max_count=1500))
        for path in sorted(demo_photos.iterdir())
    ]


def test_keypoints_and_descriptors_are_those_of_opencv(demo_photos, features):
    """So photos that an earlier release described still match new ones."""
    grey = cv2.imread(str(min(demo_photos.iterdir())), cv2.IMREAD_GRAYSCALE)
    keypoints, theirs = cv2.SIFT.create(1500, 3, 0.02, enable_precise_upscale=True).detectAndCompute(grey, None)
    theirs = (512 * np.sqrt(theirs / theirs.sum(1, keepdims=True))).round().clip(0, 255).astype(np.uint8)
    found = match_descriptors(Descriptors.prepare(theirs), Descriptors.prepare(features[0].descriptors), 0.6)
    shifts = cv2.KeyPoint.convert(keypoints)[found[:, 0]] + 0.5 - features[0].pixels[found[:, 1]]
    assert len(found) > 0.7 * len(theirs)
    assert np.abs(np.median(shifts, axis=0)).max() < 0.02 and np.median(np.abs(shifts)) < 0.1


@given(st.integers(1, 40), st.integers(1, 40))
def test_a_picture_of_any_size_has_its_keypoints_inside(height, width):
    grey = np.random.default_rng(height).integers(0, 256, (height, width), np.uint8)
    xy, descriptors, _ = sift.detect(grey, None, FeatureOptions())
    assert ((xy > 0) & (xy < [width, height])).all() and np.isfinite(descriptors).all() and len(xy) == len(descriptors)


def test_later_tiers_are_matched_only_where_they_close_a_loop_or_join_a_weak_part():
    walk = pairing.following_pairs(np.arange(20), 3)
    pairs = np.r_[walk, walk + 20, [[19, 40]]]  # two walks, and one photo that hangs on the first
    candidates = np.array([[0, 5], [0, 18], [5, 30], [10, 40]])

    def worth(tier, inliers):
        return economy.worth_matching(tier, candidates, pairs, np.full(len(pairs), inliers), np.full(41, 2000)).tolist()

    assert worth(economy.UNLESS_LINKED, 500) == [False, True, True, True]
    assert worth(economy.UNLESS_LINKED, 100) == worth(economy.IF_WEAK, 20) == worth(economy.ALWAYS, 500) == [True] * 4
    assert worth(economy.IF_WEAK, 500) == [False, False, True, True]
    assert economy.tiers_by_rank(np.c_[[7] * 8, range(8)], 6).tolist() == [0, 0, 1, 1, 1, 1, 2, 2]


def test_the_matcher_finds_what_brute_force_finds(features):
    a, b = (each.descriptors.astype(float) for each in features[:2])
    distances = np.sqrt(np.maximum((a**2).sum(1)[:, None] + (b**2).sum(1) - 2 * a @ b.T, 0))
    rows, columns = np.sort(distances, 1)[:, 1:2], np.sort(distances, 0)[1:2]
    expected = set(map(tuple, np.argwhere(distances < 0.8 * np.minimum(rows, columns))))
    found = match_descriptors(*(Descriptors.prepare(each.descriptors) for each in features[:2]), 0.8)
    found = set(map(tuple, found))
    assert len(expected) > 200 and len(found & expected) > 0.93 * len(found | expected)
    inliers = verify(*(Keypoints(f.pixels, 800) for f in features[:2]), np.array(sorted(found)), MatchOptions()).matches
    assert len(inliers) > 0.9 * len(found)


def verified(first, second, side_px=2000, scale=1.0, **options):
    ends = (Keypoints(each, side_px, scale) for each in (first, second))
    return verify(*ends, np.repeat(np.arange(len(first)), 2).reshape(-1, 2), MatchOptions(**options))


@pytest.mark.parametrize("shake_px", [0, 1.5, 8])
def test_the_room_behind_a_turntable_is_dropped_however_the_tripod_shakes(shake_px):
    rng = np.random.default_rng(0)
    subject, room = rng.uniform(-1, 1, (200, 3)) + [0, 0, 1.5], rng.uniform(0, 2000, (800, 2))
    turned = subject @ Rotation.from_euler("y", 12, degrees=True).as_matrix()
    first, second = (2000 * seen[:, :2] / (5 - seen[:, 2:]) + 1000 for seen in (subject, turned))
    found = verified(np.r_[first, room], np.r_[second, room + shake_px + rng.normal(0, 0.2, room.shape)])
    assert found.matches[:, 0].tolist() == list(range(200)) and found.still_count == 800


def test_slow_matches_of_a_deep_scene_are_no_still_part():
    points = np.random.default_rng(0).uniform([-40, -30, 20], [40, 30, 300], (2000, 3))
    found = verified(*(1000 * seen[:, :2] / seen[:, 2:] + 1000 for seen in (points, points - [2, 0, 0])))
    assert (len(found.matches), found.still_count) == (2000, 0)


def test_the_default_limit_grows_with_a_large_photo_and_a_users_does_not():
    rng = np.random.default_rng(0)
    points = rng.uniform([-4, -3, 6], [4, 3, 12], (1000, 3))
    first, second = (
        1000 * seen[:, :2] / seen[:, 2:] + rng.normal(0, 1.5, (1000, 2)) for seen in (points, points - [1, 0, 0])
    )
    own, large = verified(first, second, 3072), verified(3 * first, 3 * second, 3 * 3072, 3.0)
    given = verified(3 * first, 3 * second, 3 * 3072, 3.0, max_error_px=4)
    assert len(large.matches) == pytest.approx(len(own.matches), rel=0.01) and len(given.matches) < 0.7 * len(
        own.matches
    )


def test_a_sample_verifies_many_matches_as_the_true_geometry_would():
    rng = np.random.default_rng(0)
    points = rng.uniform([-4, -3, 6], [4, 3, 12], (3000, 3))
    first, second = (1000 * seen[:, :2] / seen[:, 2:] + 1000 for seen in (points, points - [1, 0, 0]))
    wrong = rng.random(3000) < 0.3
    second += rng.normal(0, 0.5, second.shape) + np.outer(wrong * rng.uniform(20, 200, 3000), [0, 1])
    inliers = verified(first, second).matches
    assert inliers[:, 0].tolist() == np.flatnonzero(~wrong).tolist()


@pytest.mark.parametrize("darker, least", [(8, 2000), (24, 1200)])
def test_a_dark_photo_is_filled_up_with_fainter_keypoints(demo_photos, darker, least):
    dark = cv2.imencode(".png", cv2.imread(min(demo_photos.iterdir())) // darker)[1].tobytes()
    topped_up = len(extract_features(dark, None, FeatureOptions()).pixels)
    threshold = 0.02 * 8 / darker
    grey = cv2.cvtColor(decode(dark).rgb, cv2.COLOR_RGB2GRAY)
    strong = np.count_nonzero(sift.detect(grey, None, FeatureOptions(contrast=threshold)).contrasts >= threshold)
    assert topped_up > max(least, 1.5 * strong)


def test_retrieval_ranks_a_neighbour_among_the_first(features):
    vocabulary = retrieval.Vocabulary.train(np.concatenate([each.descriptors for each in features]))
    signatures = np.array([vocabulary.signature(each.descriptors) for each in features])
    partners = retrieval.most_similar(np.arange(16), signatures, np.arange(16), 3)[0]
    beside = np.isin((np.arange(16)[:, None] - partners) % 16, [1, 15])
    assert beside.any(1).all() and beside[:, 0].sum() >= 14


def test_an_images_descriptors_travel_a_few_times():
    pairs = pairing.distinct_pairs(pairing.nearby_pairs(field(2000), 24))
    tasks = pairing.group_into_tasks(pairs, 600)
    needs = np.unique(np.c_[np.repeat(tasks, 2), pairs.ravel()], axis=0)
    assert np.bincount(tasks).max() <= 600 and np.bincount(needs[:, 0]).max() <= 135
    assert len(needs) < 3.5 * 2000


def test_scattered_pairs_cost_one_read_each_and_one_for_each_image():
    pairs = pairing.distinct_pairs(np.random.default_rng(0).integers(0, 10_000, (60_000, 2)))
    needs = np.unique(np.c_[np.repeat(pairing.group_into_tasks(pairs, 600), 2), pairs.ravel()], axis=0)
    assert len(needs) < len(pairs) + 10_000
