"""A picture counts as a viewer shows it: its orientation, its transparency, its mask and its tones."""

import io

import cv2
import numpy as np
import pytest
from odd_inputs import encoded, exif, views, write_files
from PIL import Image, ImageOps

import sparkfsm
from sparkfsm.formats.photos import masks
from sparkfsm.formats.photos.decoding import decode
from sparkfsm.formats.photos.orientation import QUARTER_TURNS, unmirrored_pixels
from sparkfsm.matching.descriptors import Descriptors, match_descriptors
from sparkfsm.matching.sift import extract_features
from sparkfsm.options import FeatureOptions

FEW = FeatureOptions(max_count=1000)


@pytest.fixture(scope="module")
def photo():
    return views(1)[0].crop((240, 200, 560, 440))


def right_half(size):
    mask = Image.new("L", size)
    mask.paste(255, (size[0] // 2, 0, *size))
    return mask


def with_alpha(image, alpha):
    return Image.merge("RGBA", [*image.convert("RGB").split(), alpha])


@pytest.mark.parametrize("orientation", range(1, 9))
def test_turns_alone_lead_to_what_a_viewer_shows_and_marks_and_masks_follow(photo, orientation):
    data = encoded(photo, "PNG", exif=exif(Orientation=orientation))
    shown, pixels = ImageOps.exif_transpose(Image.open(io.BytesIO(data))), decode(data)
    assert np.array_equal(np.rot90(pixels.rgb, QUARTER_TURNS[orientation]), shown)

    x, y = unmirrored_pixels(np.array([[70.5, 20.5]]), np.array([photo.size]), np.array([orientation]))[0].astype(int)
    assert tuple(pixels.rgb[y, x]) == photo.getpixel((70, 20))

    drawn = Image.new("L", shown.size, 255)
    drawn.paste(0, (0, 0, 100, 50))
    visible = masks.visible_pixels(pixels, encoded(drawn, "PNG"), None)
    assert np.array_equal(255 * np.rot90(visible, QUARTER_TURNS[orientation]), drawn)


@pytest.mark.parametrize("tagged", [False, True])
def test_a_mask_of_the_stored_pixels_fits_a_portrait_photo(photo, tagged):
    mask = encoded(right_half(photo.size), "PNG", exif=exif(Orientation=6 if tagged else 1))
    visible = masks.visible_pixels(decode(encoded(photo, exif=exif(Orientation=6))), mask, None)
    assert np.array_equal(255 * visible, right_half(photo.size))


def keyed(photo):
    palette = photo.quantize(255)
    palette.putpalette([*palette.getpalette()[:765], 0, 0, 0])
    palette.paste(255, (0, 0, 160, 240))
    return encoded(palette, "PNG", transparency=255)


def deep(image, suffix):
    return cv2.imencode(suffix, np.asarray(image, np.uint16)[..., [2, 1, 0, 3]] * 257)[1].tobytes()


TRANSPARENT = {
    "PNG": lambda image: encoded(image, "PNG"),
    "grey": lambda image: encoded(image.convert("LA"), "PNG"),
    "TIFF": lambda image: encoded(image, "TIFF"),
    "WebP": lambda image: encoded(image, "WEBP", lossless=True, exact=True),
    "palette": lambda image: keyed(image.convert("RGB")),
    "16-bit PNG": lambda image: deep(image, ".png"),
    "16-bit TIFF": lambda image: deep(image, ".tif"),
}


@pytest.mark.parametrize("kind", TRANSPARENT)
def test_transparent_pixels_give_no_keypoints(photo, kind):
    found = extract_features(TRANSPARENT[kind](with_alpha(photo, right_half(photo.size))), None, FEW)
    assert 160 <= found.pixels[:, 0].min() < 165


def test_a_mask_may_hide_by_alpha_and_adds_to_the_photos_own(photo):
    mask = encoded(with_alpha(Image.new("L", (160, 120), 255), right_half((160, 120))), "PNG")
    lower = right_half((240, 320)).transpose(Image.Transpose.TRANSPOSE)
    corner = extract_features(encoded(with_alpha(photo, lower), "PNG"), mask, FEW).pixels.min(0)
    assert 160 <= corner[0] < 166 and 120 <= corner[1] < 126


def test_a_panorama_keeps_its_transparency_in_its_faces(spark, tmp_path):
    sphere = with_alpha(Image.new("L", (200, 100), 90), right_half((200, 100)))
    write_files(tmp_path / "photos", {"a.png": encoded(sphere, "PNG")})
    work = tmp_path / "work"
    result = sparkfsm.run(tmp_path / "photos", work, options={"ingest.panoramas": True}, spark=spark, until="ingest")
    rows = result.table("images").collect()
    faces = {row["face"]: decode((work / "cut_frames" / row["name"]).read_bytes()) for row in rows}
    assert faces["right"].opaque is None and not faces["left"].opaque.any() and faces["front"].opaque.mean() == 0.5


def test_one_mask_for_many_photos_is_decoded_once(photo, monkeypatch):
    decoded, mask = [], encoded(right_half((324, 243)), "PNG")
    monkeypatch.setattr(masks, "decode", lambda data: decoded.append(data) or decode(data))
    for _ in range(3):
        masks.visible_pixels(decode(encoded(photo)), bytes(bytearray(mask)), None)
    assert decoded == [mask]


def matches_with(plain, changed):
    first, second = (Descriptors.prepare(extract_features(data, None, FEW).descriptors) for data in (plain, changed))
    return len(match_descriptors(first, second, 0.8))


def test_a_lamp_in_a_linear_tiff_leaves_the_scene_its_keypoints(photo):
    linear = (np.asarray(photo) / 255) ** 2.2 * 2000
    lit = linear.copy()
    lit[:12, :12] = 32 * 2000
    plain, with_lamp = (cv2.imencode(".tif", each.astype(np.uint16))[1].tobytes() for each in (linear, lit))
    assert matches_with(plain, with_lamp) > 0.6 * matches_with(plain, plain) > 300


def test_a_photo_at_15_percent_of_the_brightness_still_matches(photo):
    plain, dark = encoded(photo), encoded(photo.point(lambda value: round(0.15 * value)))
    assert matches_with(plain, dark) > 0.5 * matches_with(plain, plain) > 200
