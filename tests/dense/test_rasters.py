"""Heights, exposure and colours of single tiles, from exact points and rendered photos."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from benchmarks.dense import worlds
from benchmarks.streets import make_texture
from sparkfsm.dense.cameras import View
from sparkfsm.dense.exposure import equations_of, read_photos, solve_exposure
from sparkfsm.dense.heights import fill_margin, surface_of
from sparkfsm.dense.mosaic import paint
from sparkfsm.dense.pictures import Picture, shrunk
from sparkfsm.dense.sight import Thumbnail
from sparkfsm.dense.tiles import Grid

GRID = Grid(0.25, 1, 128)  # A tile is 32 m wide.


@pytest.fixture(scope="module")
def town():
    world = replace(worlds.town(3, 4, 256), targets=np.empty((0, 3)), texel_m=0.5)
    return world, world.photos()


def thumbnails(world, photos, visible=None):
    visible = np.ones(photos[0].shape[:2], np.uint8) if visible is None else visible
    pictures = (shrunk(Picture(photo, visible), 64) for photo in photos)
    return [Thumbnail.of(n, View.of(world.scene, n, 256), picture) for n, picture in enumerate(pictures)]


def true_surface(world, x=0, y=0, grid=GRID):
    surface = grid.blank(x, y, grid.side)
    surface.heights[:] = world.heights(*np.moveaxis(surface.points(slice(None), slice(None))[..., :2], 2, 0))
    return surface


def painted(world, photos, surface, visible=None, numbers=slice(None)):
    small, cameras = thumbnails(world, photos, visible)[numbers], world.scene.camera_rows
    equations = equations_of(list(read_photos(true_surface(world), 64, small, cameras).values()))
    return paint(surface, 1, small, cameras, solve_exposure(cameras, [equations]), photos.__getitem__)


def test_heights_take_the_top_drop_strays_and_close_only_the_gaps_that_a_photo_sees(town):
    world, photos = town
    truth = true_surface(world).with_margin(fill_margin(GRID.side))
    xyz = truth.points(slice(None), slice(None)).reshape(-1, 3)
    xyz = xyz[(np.linalg.norm(xyz[:, :2] - [24, 24], axis=1) > 2) & (xyz[:, 1] > 1)]
    xyz = np.r_[xyz, xyz[::3] - [0, 0, 2], xyz[::997] + [0, 0, 9]]
    blank, inner = GRID.blank(0, 0, truth.margin), truth.window()
    seen, unseen = (surface_of(blank, xyz, some).heights[inner, inner] for some in (thumbnails(world, photos), []))
    assert np.mean(np.abs(seen - truth.heights[inner, inner])[:-4] < 0.01) > 0.995 and np.isnan(seen[-4:]).all()
    assert seen[32, 96] == pytest.approx(0, abs=0.01) and np.isnan(unseen[32, 96])


def test_the_exposure_is_even_although_the_photos_differ(town):
    world, photos = town
    surface = true_surface(world)
    xyz = np.moveaxis(surface.points(surface.window(), surface.window()), 2, 0)
    true = world.colors(xyz, np.full(xyz.shape[1:], 2), make_texture(np.random.default_rng(0)))[..., 1]
    ground = cv2.erode(np.uint8(xyz[2] == 0), np.ones((5, 5))).reshape(8, 16, 8, 16)
    found = painted(world, photos, surface)[..., 1]
    rows, columns = np.nonzero(ground.mean((1, 3)) > 0.5)
    sums = [(each.reshape(8, 16, 8, 16) * ground).sum((1, 3))[rows, columns] for each in (found, true)]
    assert np.std(np.log([photo.mean() for photo in photos])) > 0.08
    # A trend in the gains across these few photos passes for the sun's, and stays.
    assert np.std(np.log(sums[0] / sums[1])) < 0.025


def test_tiles_meet_without_a_seam(town):
    world, photos = town
    quarter = painted(world, photos, true_surface(world, 1, 1, replace(GRID, side=64)))
    whole = painted(world, photos, true_surface(world))
    assert np.mean(np.abs(whole[:64, 64:].astype(int) - quarter) <= 2) > 0.99


def test_what_is_hidden_or_masked_in_every_photo_gets_no_colour(town):
    world, photos = town
    surface, visible = true_surface(world), np.ones(photos[0].shape[:2], np.uint8)
    surface.heights[:] = 0
    surface.heights[:, 160:168], surface.heights[:, 168:200] = 35, np.nan
    visible[:70] = 0
    alpha = painted(world, photos, surface, visible, slice(1))[..., 3]
    # The one camera is near x = y = 0, so the wall at x = 8 m hides the gap behind it. The mask hides the north.
    assert alpha[110:, :30].all() and not alpha[:, 44:68].any() and not alpha[:90].any()
