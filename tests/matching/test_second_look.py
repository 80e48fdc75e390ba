"""Thin match graphs are found, and their pairs matched where the ratio test fails."""

import numpy as np
import pytest

import sparkfsm
from benchmarks import streets
from sparkfsm.matching.coherence import match_coherently
from sparkfsm.matching.descriptors import Descriptors, match_descriptors
from sparkfsm.matching.pairing import following_pairs
from sparkfsm.matching.second_look import rigid_pieces, worth_a_second_look
from sparkfsm.matching.verification import Keypoints


def photo(pixels, values):
    descriptors = (512 * values / np.linalg.norm(values, axis=1, keepdims=True)).clip(0, 255).astype(np.uint8)
    return Keypoints(pixels, 1000), Descriptors.prepare(descriptors)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("overlaps", [True, False])
def test_a_texture_that_repeats_is_matched_by_its_geometry_and_only_where_it_has_one(seed, overlaps):
    rng = np.random.default_rng(seed)
    pixels = rng.uniform(0, 1000, (1500, 2))
    looks = rng.exponential(size=(300, 128))[rng.integers(0, 300, 1500)] + 0.12 * rng.random((1500, 128))
    moved = pixels @ [[0.8, 0.3], [-0.2, 0.9]] + 0.0001 * pixels**2 + rng.normal(0, 0.5, pixels.shape)
    first = photo(pixels, looks + 0.3 * rng.random(looks.shape))
    second = photo(moved if overlaps else rng.permutation(moved), looks + 0.3 * rng.random(looks.shape))
    by_ratio, found = match_descriptors(first[1], second[1], 0.8), match_coherently(*first, *second, 15)
    if overlaps:
        assert len(found) > 2 * len(by_ratio) + 100 and np.mean(found[:, 0] == found[:, 1]) > 0.97
    else:
        assert len(found) < 15


def test_a_well_tied_graph_is_one_piece_and_a_hinge_parts_it():
    pairs = following_pairs(np.arange(20), 3)
    firm = np.full(len(pairs), 200)
    none_done = np.zeros(len(pairs), bool)
    assert not rigid_pieces(20, pairs, firm, pairs[:0]).any()
    assert not len(worth_a_second_look(rigid_pieces(20, pairs, firm, pairs[:0]), pairs, firm, none_done))

    jumps = (pairs[:, 0] < 12) & (pairs[:, 1] > 12)
    pieces = rigid_pieces(20, pairs, firm * ~jumps, pairs[:0])
    assert len(set(pieces[:13])) == len(set(pieces[13:])) == 1 and pieces[0] != pieces[-1]
    assert not rigid_pieces(20, pairs, firm * ~jumps, np.array([[0, 19]])).any(), "a rig ties them"
    more = worth_a_second_look(pieces, pairs, firm * ~jumps, none_done)
    assert set(map(tuple, pairs[jumps])) < set(map(tuple, more)) and (np.diff(pieces[more]) != 0).all()


def test_a_thin_set_gets_a_second_look_once(spark, tmp_path):
    photos = streets.write_photos(streets.row([1, 2, 3], 8), tmp_path)

    def matched(**options):
        options |= {"features.max_count": 700, "matches.ratio": 0.12}
        result = sparkfsm.run(photos, tmp_path / "work", options=options, spark=spark, until="matches")
        rows = result.table("matches").select("image_id1", "image_id2", "inlier_count", "first_count")
        return sorted(map(tuple, rows.collect()))

    rows = matched()
    again = [(count, first) for _, _, count, first in rows if first is not None]
    assert len({row[:2] for row in rows}) == len(rows) == 28
    assert all(count >= first for count, first in again) and any(count > 2 * first + 50 for count, first in again)

    # A run that starts over finds the same pairs done.
    files = sorted((tmp_path / "work/tables/matches").glob("*.parquet"))
    (tmp_path / "work/stages/matches.json").unlink()
    assert matched() == rows and sorted((tmp_path / "work/tables/matches").glob("*.parquet")) == files
    assert all(first is None for *_, first in matched(**{"matches.second_look": False}))
