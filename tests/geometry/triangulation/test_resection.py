import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from sparkfsm.geometry.triangulation.resection import Evidence, resect


def evidence_for(rotation, center, rng, points, rays, zoom=1.0, weight=1.0):
    """Keypoints with errors of a tenth of the limit."""
    planar = rng.uniform(-0.5, 0.5, (points + rays, 2))
    places = center + np.c_[planar, np.ones(len(planar))] * rng.uniform(5, 12, (len(planar), 1)) @ rotation
    other = center + rotation[0]
    directions = (places - other) / np.linalg.norm(places - other, axis=1, keepdims=True)
    directions[:points] = 0
    places[points:] = other
    noisy = zoom * planar + rng.normal(0, 2e-4, planar.shape)
    return Evidence(noisy, places, directions, np.full(len(planar), weight), 2e-3)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("points, rays, wrong, zoom", [(100, 0, 60, 1), (6, 80, 1, 1), (100, 50, 20, 2.5)])
def test_a_pose_is_found_among_wrong_matches(seed, points, rays, wrong, zoom):
    rng = np.random.default_rng(seed)
    rotation, center = Rotation.random(rng=rng).as_matrix(), rng.normal(0, 1000, 3)
    evidence = evidence_for(rotation, center, rng, points, rays, zoom)
    evidence.planar[:wrong] = rng.uniform(-0.5, 0.5, (wrong, 2))
    found = resect(evidence, 4, int(zoom != 1))
    assert np.linalg.norm(found.pose.center - center) < 0.03 and found.pose.zoom == pytest.approx(zoom, rel=0.005)
    assert found.agrees.tolist() == [False] * wrong + [True] * (points + rays - wrong)


def test_a_few_trusted_points_outweigh_many_of_a_look_alike():
    rng = np.random.default_rng(0)
    trusted = evidence_for(np.eye(3), np.zeros(3), rng, 20, 0)
    look_alike = evidence_for(np.eye(3), np.array([30.0, 0, 0]), rng, 200, 0, weight=0.01)
    both = Evidence(*map(np.concatenate, zip(trusted[:4], look_alike[:4], strict=True)), 2e-3)
    assert np.linalg.norm(resect(both, 8).pose.center) < 0.05
    assert resect(both._replace(weights=np.ones(220)), 8).pose.center[0] == pytest.approx(30, abs=0.05)


def test_chance_gives_no_pose():
    rng = np.random.default_rng(0)
    evidence = evidence_for(np.eye(3), np.zeros(3), rng, 200, 0)
    assert resect(evidence._replace(planar=rng.permutation(evidence.planar)), 4) is None
