"""Heights, exposure and colours of single tiles, from exact points and rendered photos."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from benchmarks.dense import worlds
from benchmarks.streets import make_texture
from sparkfsm.dense.cameras import View
from sparkfsm.dense.exposure import equations_of, read_photos, solve_exposure
from sparkfsm.dense.heights import MARGIN, measured_heights
from sparkfsm.dense.mosaic import paint
from sparkfsm.dense.pictures import Picture, pyramid, sharpness, shrunk
from sparkfsm.dense.sight import Ground, Thumbnail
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


def painted(world, photos, surface, visible=None, numbers=slice(None), blurs=None):
    small, cameras = thumbnails(world, photos, visible)[numbers], world.scene.camera_rows
    small = [replace(each, blur=(blurs or {}).get(each.number, 0.0)) for each in small]
    equations = equations_of(list(read_photos(as_ground(true_surface(world)), 64, small, cameras).values()))
    return paint(as_ground(surface), 1, small, cameras, solve_exposure(cameras, [equations]), photos.__getitem__)


def as_ground(surface):
    return Ground(surface, np.zeros(surface.heights.shape, np.uint8))


def test_heights_take_the_top_and_drop_strays(town):
    truth = true_surface(town[0]).with_margin(MARGIN)
    xyz = truth.points(slice(None), slice(None)).reshape(-1, 3)
    xyz = xyz[np.linalg.norm(xyz[:, :2] - [24, 24], axis=1) > 2]
    xyz = np.r_[xyz, xyz[::3] - [0, 0, 2], xyz[::997] + [0, 0, 9]]
    found = measured_heights(GRID.blank(0, 0, MARGIN), xyz).with_margin(0).heights
    assert np.mean(np.abs(found - truth.with_margin(0).heights) < 0.01) > 0.98 and np.isnan(found[32, 96])


def with_a_mark(world, photos, number, place, radius_px):
    """The photos, of which one shows a blue disc at this place on the ground."""
    view, photos = View.of(world.scene, number, 256), list(photos)
    pixel = view.camera.pixels(view.in_cam(np.array([[*place, 0.0]])))[0].round().astype(int)
    photos[number] = cv2.circle(photos[number].copy(), pixel.tolist(), radius_px, (20, 20, 240), -1)
    return photos


def test_a_car_that_only_the_nearest_photo_shows_is_left_out(town):
    world, photos = town
    colors = painted(world, with_a_mark(world, photos, 6, (20, 20), 9), true_surface(world))
    assert np.sum(colors[..., 2] > colors[..., 1] + 80) == 0
    alone = painted(world, with_a_mark(world, photos, 6, (20, 20), 9), true_surface(world), numbers=slice(6, 7))
    assert np.sum(alone[..., 2] > alone[..., 1] + 80) > 100


def test_a_blurred_photo_gives_way_to_its_neighbours(town):
    world, photos = town
    soft = [cv2.GaussianBlur(photo, (0, 0), 2) if number == 6 else photo for number, photo in enumerate(photos)]
    views = [View.of(world.scene, number, 256) for number in range(len(photos))]
    visible = np.ones(photos[0].shape[:2], np.uint8)
    sharpnesses = [sharpness(pyramid(Picture(photo, visible), view)) for photo, view in zip(soft, views, strict=True)]
    blurs = dict(enumerate(np.log(np.median(sharpnesses) / sharpnesses).clip(0)))

    def detail(photos, blurs):
        below_the_camera = painted(world, photos, true_surface(world), blurs=blurs)[40:64, 66:86, 1]
        return cv2.Laplacian(below_the_camera, -1).std()

    assert detail(soft, blurs) > 1.4 * detail(soft, {})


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


def test_ground_that_is_masked_in_every_photo_takes_the_colours_round_it(town):
    world, photos = town
    surface, visible = true_surface(world), np.ones(photos[0].shape[:2], np.uint8)
    visible[:70] = 0
    stamped = [np.where(visible[..., None], photo, np.uint8([0, 0, 255])) for photo in photos]
    colors = painted(world, stamped, surface, visible, slice(1))
    assert np.isfinite(colors).all() and (colors[..., 2] - colors[..., 1]).max() < 60
