"""One photo or one pair at a time, without Spark."""

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from odd_inputs import encoded, exif, png_claiming, run_capped, views
from PIL import Image, ImageDraw, ImageFont, ImageOps
from PIL.TiffImagePlugin import IFDRational
from scipy.spatial import KDTree

from sparkfsm.errors import InputError
from sparkfsm.formats.photos.decoding import BadPhotoError, decode, open_photo
from sparkfsm.formats.photos.exif import read_header
from sparkfsm.formats.photos.grouping import camera_key, check_cameras, make_camera
from sparkfsm.matching.descriptors import Descriptors, match_descriptors
from sparkfsm.matching.sift import extract_features
from sparkfsm.matching.verification import Keypoints, verify
from sparkfsm.options import FeatureOptions, IngestOptions, MatchOptions

FEW = FeatureOptions(max_count=1000)
TINY = Image.new("RGB", (120, 90), "grey")
CANON = {"Model": "R5", "FocalLength": 24.0, "FocalPlaneXResolution": 4000.0, "ExifImageWidth": 6000}
ZURICH = {"GPSLatitude": (47.0, 22.0, 30.0), "GPSLongitude": (8.0, 30.0, 0.0), "GPSAltitude": 410.5}


@pytest.fixture(scope="module")
def neighbours():
    return views(2)


@pytest.fixture(scope="module")
def photo(neighbours):
    return neighbours[0].crop((240, 200, 560, 440))


def by_opencv(image, suffix, scale, dtype=np.uint16):
    return cv2.imencode(suffix, (np.asarray(image)[..., ::-1] * float(scale)).astype(dtype))[1].tobytes()


def deep_grey(image):
    return Image.fromarray(np.asarray(image.convert("L"), np.uint16) * 16)


def header(size=TINY.size, **tags):
    return read_header(open_photo(encoded(TINY.resize(size), exif=exif(**tags))))


KINDS = {
    "progressive": lambda image: encoded(image, progressive=True),
    "CMYK": lambda image: encoded(image.convert("CMYK")),
    "grey": lambda image: encoded(image.convert("L")),
    "MPO": lambda image: encoded(image, "MPO", quality=92, save_all=True, append_images=[TINY.copy()]),
    "motion photo": lambda image: encoded(image) + b"\0\0\0\x18ftypmp42" + bytes(5000),
    "palette": lambda image: encoded(image.quantize(), "PNG", transparency=bytes([255] * 255 + [9])),
    "alpha": lambda image: encoded(image.convert("RGBA"), "PNG"),
    "grey and alpha": lambda image: encoded(image.convert("LA"), "PNG"),
    "pages": lambda image: encoded(image, "TIFF", save_all=True, append_images=[TINY.copy()], compression="tiff_lzw"),
    "BigTIFF": lambda image: encoded(image, "TIFF", big_tiff=True),
    "16-bit TIFF": lambda image: by_opencv(image, ".tif", 257),
    "12 of 16 bits": lambda image: by_opencv(image, ".tif", 16),
    "12 of 16 bits, PNG": lambda image: by_opencv(image, ".png", 16),
    "12 of 16 bits, PPM": lambda image: by_opencv(image, ".ppm", 16),
    "12 of 16 bits, grey": lambda image: encoded(deep_grey(image), "TIFF"),
    "thermal": lambda image: encoded(Image.fromarray(np.asarray(deep_grey(image)) // 8 + 29000), "TIFF"),
    "float": lambda image: encoded(Image.fromarray(np.asarray(image.convert("L"), np.float32) / 255), "TIFF"),
    "WebP": lambda image: encoded(image, "WEBP", quality=95),
    "HEIC": lambda image: encoded(image, "HEIF", quality=70, enc_params={"preset": "ultrafast"}),
    "AVIF": lambda image: encoded(image, "AVIF", quality=90, speed=10),
    "JPEG 2000": lambda image: encoded(image, "JPEG2000"),
    "BMP": lambda image: encoded(image, "BMP"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_file_gives_the_keypoints_of_the_plain_one(photo, kind):
    data = KINDS[kind](photo)
    plain, found = (extract_features(each, None, FEW).pixels for each in (encoded(photo, "PNG"), data))
    assert (KDTree(found).query(plain)[0] < 0.5).mean() > 0.8 and len(plain) > 500
    assert decode(data, 160).rgb.shape == (120, 160, 3)
    with pytest.raises(BadPhotoError, match="truncated|damaged"):
        decode(data[: len(data) // 3])


def test_16_bits_keep_the_order_of_the_colours(photo):
    found = decode(by_opencv(photo, ".tif", 16)).rgb
    assert np.corrcoef(found.ravel(), np.ravel(photo))[0, 1] > 0.999


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "TIFF", "LZW TIFF", "deep TIFF"])
def test_pixels_are_taken_as_stored_but_never_mirrored(photo, kind, orientation):
    more = {"compression": "tiff_lzw"} if "LZW" in kind else {}
    data = encoded(
        deep_grey(photo) if "deep" in kind else photo, kind.split()[-1], exif=exif(Orientation=orientation), **more
    )
    found, pixels = read_header(open_photo(data)), decode(data, 160)
    assert (found.width, found.height, found.orientation) == (*pixels.full_size, orientation) == (320, 240, orientation)
    small = photo.resize((160, 120)).convert("L")
    expected = {2: ImageOps.mirror, 4: ImageOps.mirror, 5: ImageOps.flip, 7: ImageOps.flip}.get(
        orientation, Image.Image.copy
    )
    assert np.corrcoef(pixels.rgb[..., 1].ravel(), np.ravel(expected(small)))[0, 1] > 0.95


def test_a_heic_is_turned_as_its_container_says(photo):
    data = encoded(photo, "HEIF", exif=exif(Orientation=6, Model="phone"), enc_params={"preset": "ultrafast"})
    found = read_header(open_photo(data))
    assert (found.width, found.height, found.orientation, found.device) == (240, 320, 1, "phone")
    assert np.corrcoef(decode(data).rgb.ravel(), np.rot90(np.asarray(photo), -1).ravel())[0, 1] > 0.95


@pytest.mark.parametrize(
    "data, reason",
    [
        (b"", "empty"),
        (b"<html>404</html>", "not an image"),
        (b"%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 9 9\n", "not an image"),
        (bytes(4096), "not an image"),
        (by_opencv(TINY, ".tif", 1, np.float32), "floating-point colour"),
        (encoded(TINY), "blank"),
        (encoded(TINY.resize((1, 1))), "tiny"),
        (encoded(TINY.resize((5000, 1))), "tiny"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_useless_file_has_a_reason(data, reason):
    with pytest.raises(BadPhotoError, match=reason):
        extract_features(data, None, FEW)


def test_the_pixel_limit_and_large_photos_under_a_cap_on_memory(tmp_path):
    (tmp_path / "claim").write_bytes(png_claiming(30000, 20000))
    (tmp_path / "legal").write_bytes(png_claiming(24000, 18000))
    cv2.imwrite(str(tmp_path / "400MP.jpg"), np.zeros((20000, 20000), np.uint8))
    Image.new("RGB", (8000, 6000)).save(tmp_path / "48MP.png", compress_level=1)
    cv2.imwrite(str(tmp_path / "deep.png"), np.zeros((4000, 6000, 3), np.uint16))
    imports = "import cv2, pathlib; from sparkfsm.formats.photos import decoding, exif; cv2.setNumThreads(0)"
    code = f"""
read = lambda name: pathlib.Path({str(tmp_path)!r}, name).read_bytes()
print(exif.read_header(decoding.open_photo(read("legal"))).width)
for name in "400MP.jpg", "48MP.png", "deep.png", "claim":
    print(decoding.decode(read(name), 1600).rgb.shape[0])
"""
    done = run_capped(imports, code, headroom_mb=340)
    assert done.stdout.split() == ["24000", "1600", "1200", "1067"], done.stderr
    assert "30000 x 20000 pixels is over the limit of 500 MP" in done.stderr


@pytest.mark.parametrize("mode, white", [("1", 1), ("L", 1), ("RGB", "white"), ("I;16", 65535), ("P", "white")])
def test_black_in_a_mask_is_ignored(photo, mode, white):
    mask = Image.new(mode, (160, 120), white)
    assert extract_features(encoded(photo), encoded(mask, "PNG"), FEW).pixels[:, 0].min() < 20
    mask = Image.new(mode, (160, 120), "black" if mode == "P" else 0)
    ImageDraw.Draw(mask).rectangle((80, 0, 160, 120), white)
    assert 159 < extract_features(encoded(photo), encoded(mask, "PNG"), FEW).pixels[:, 0].min() < 165
    with pytest.raises(BadPhotoError, match="its mask is 120 x 160"):
        extract_features(encoded(photo), encoded(mask.rotate(90, expand=True), "PNG"), FEW)


@pytest.mark.parametrize(
    "tags, focal_px, source",
    [
        ({"FocalLengthIn35mmFilm": 28}, 28 * 150 / 43.267, "35mm equivalent"),
        (CANON | {"FocalLengthIn35mmFilm": 28}, 28 * 150 / 43.267, "35mm equivalent"),
        (CANON, 24 * 4000 / 25.4 / 50, "focal plane resolution"),
        (CANON | {"FocalLengthIn35mmFilm": 1}, 24 * 4000 / 25.4 / 50, "focal plane resolution"),
        (CANON | {"FocalPlaneResolutionUnit": 3}, 24 * 400 / 50, "focal plane resolution"),
        (CANON | {"FocalLength": 0.0}, None, "matches"),
        (CANON | {"FocalLength": IFDRational(0, 0)}, None, "matches"),
        ({"FocalLengthIn35mmFilm": 1}, None, "matches"),
        ({"FocalLengthIn35mmFilm": 65535}, None, "matches"),
        ({"FocalLength": 4.2, "MakerNote": b"Nikon\0\x02\xff\xff"}, None, "matches"),
        ({}, None, "matches"),
    ],
)
def test_where_the_focal_length_comes_from(tags, focal_px, source):
    found = header(**tags)
    assert (found.focal_px, found.focal_source) == (focal_px and pytest.approx(focal_px, rel=1e-4), source)


@pytest.mark.parametrize(
    "size, shrunk",
    [
        ((400, 225), 1),
        ((300, 300), 1),
        ((225, 400), 1),
        ((169, 300), 1),
        ((200, 112), 2),
        ((150, 150), 2),
        ((150, 200), 2),
    ],
)
def test_a_crop_to_another_shape_keeps_the_focal_length(size, shrunk):
    taken = {"ExifImageWidth": 400, "ExifImageHeight": 300}
    for tags in {"FocalLengthIn35mmFilm": 28}, {"FocalLength": 24.0, "FocalPlaneXResolution": 400.0}:
        whole = header((400, 300), **tags, **taken).focal_px
        assert header(size, **tags, **taken).focal_px == pytest.approx(whole / shrunk)


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "HEIF", "AVIF"])
def test_exif_is_found_in_each_format_beside_broken_xmp(kind):
    data = encoded(TINY, kind, exif=exif(FocalLengthIn35mmFilm=28, **ZURICH), xmp=b"<x:xmpmeta \xff<rdf")
    found = read_header(open_photo(data))
    assert (found.focal_source, found.latitude_deg) == ("35mm equivalent", 47.375)


@pytest.mark.parametrize(
    "tags, place",
    [
        ({}, (8.5, 47.375, 410.5)),
        ({"GPSLatitudeRef": "S", "GPSLongitudeRef": "West", "GPSAltitudeRef": b"\1"}, (-8.5, -47.375, -410.5)),
        ({"GPSAltitudeRef": b"\3"}, (8.5, 47.375, -410.5)),
        ({"GPSLatitude": (47.0, 22.5, 0.0)}, (8.5, 47.375, 410.5)),
        ({"GPSAltitude": IFDRational(0, 0)}, (8.5, 47.375, None)),
        ({"GPSLatitude": (IFDRational(47, 0), 0.0, 0.0)}, (None, None, None)),
        ({"GPSLatitude": (0.0, 0.0, 0.0), "GPSLongitude": (0.0, 0.0, 0.0)}, (None, None, None)),
        ({"GPSLatitude": (0.0, 0.0, 0.0)}, (8.5, 0, 410.5)),
        ({"GPSLatitude": (255.0, 0.0, 0.0)}, (None, None, None)),
    ],
)
def test_gps(tags, place):
    found = header(**ZURICH | tags)
    assert (found.longitude_deg, found.latitude_deg, found.altitude_m) == place


@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(6, 250), st.integers(0, 12) | st.integers(0, 255)), max_size=6))
@pytest.mark.filterwarnings("ignore")
def test_damaged_exif_never_costs_the_photo(changes):
    block = bytearray(exif(Orientation=6, FocalPlaneResolutionUnit=2, GPSLatitudeRef="N", **CANON, **ZURICH))
    for at, value in changes:
        block[at % len(block)] = value
    data = encoded(TINY, exif=bytes(block))
    found = read_header(open_photo(data))
    assert decode(data).full_size == (found.width, found.height) == TINY.size
    assert found.focal_px is None or 18 < found.focal_px < 7200
    assert found.latitude_deg is None or abs(found.latitude_deg) <= 90


def test_which_photos_share_a_camera():
    def key(name="a.jpg", size=TINY.size, **tags):
        found = header(size, **tags)
        return camera_key(name, found.device, found.width, found.height, IngestOptions())

    assert key(**CANON) == key("other/b.jpg", Orientation=6, **CANON) and key() == key("b.jpg")
    changes = {"Model": "R6"}, {"BodySerialNumber": "2"}, {"FocalLength": 35.0}, {"DigitalZoomRatio": 2.0}
    others = [key(**CANON | change) for change in changes] + [key(size=(60, 45), **CANON), key(), key("other/a.jpg")]
    assert len({key(**CANON), *others}) == 8
    assert header((60, 45), **CANON).focal_px == pytest.approx(header(**CANON).focal_px / 2)


def test_one_calibration_cannot_fit_two_sizes_and_a_guess_cannot_be_fixed():
    with pytest.raises(InputError, match="2 sizes"):
        check_cameras([make_camera(w, 9, None, "", "", "SIMPLE_PINHOLE:9,4,4") for w in (8, 9)], IngestOptions())
    with pytest.raises(InputError, match="guessed focal length"):
        check_cameras([make_camera(8, 9, None, "", "", "")], IngestOptions(fix_intrinsics=True))


def verified(*images):
    a, b = (extract_features(encoded(image), None, FEW) for image in images)
    matches = match_descriptors(Descriptors.prepare(a.descriptors), Descriptors.prepare(b.descriptors), 0.8)
    return len(matches), len(
        verify(*(Keypoints(each.pixels.astype(float), 800) for each in (a, b)), matches, MatchOptions()).matches
    )


def stamped(image, text, place=(300, 550), box=False):
    image = image.copy()
    draw = ImageDraw.Draw(image)
    if box:
        draw.rectangle((0, place[1] - 10, 800, place[1] + 50), "black")
    draw.text(place, text, "white", ImageFont.load_default(30), stroke_width=2, stroke_fill="black")
    return image


@pytest.fixture(scope="module")
def unrelated():
    rng = np.random.default_rng(0)
    return [Image.fromarray(rng.integers(90, 160, (30, 40, 3), np.uint8)).resize((800, 600)) for _ in range(2)]


STAMPS = {
    "the same": lambda a, b: (stamped(a, "2024-03-17 14:58:26"), stamped(b, "2024-03-17 14:58:26")),
    "other digits": lambda a, b: (
        stamped(a, "2024-03-17 14:58:26 #4589", box=True),
        stamped(b, "2024-04-26 17:03:58 #8945", box=True),
    ),
    "on its side": lambda a, b: [each.rotate(90, expand=True) for each in STAMPS["other digits"](a, b)],
    "a watermark": lambda a, b: [stamped(each, "(c) Example Photo 2024 & Co", (200, 280)) for each in (a, b)],
    "two shapes": lambda a, b: (
        stamped(a, "(c) Example Photo 2024", (440, 550)),
        stamped(b.rotate(90, expand=True), "(c) Example Photo 2024", (240, 750)),
    ),
    "two sizes": lambda a, b: (
        stamped(a, "(c) Example Photo 2024", (440, 550)),
        stamped(b, "(c) Example Photo 2024", (440, 550)).resize((1000, 750)),
    ),
}


@pytest.mark.parametrize("kind", STAMPS)
def test_a_stamp_links_no_photos_and_parts_none(unrelated, neighbours, kind):
    matches, inliers = verified(*STAMPS[kind](*unrelated))
    assert matches > 30 and inliers == 0
    assert verified(*STAMPS[kind](*neighbours))[1] > 100


@pytest.mark.parametrize("turned", [False, True])
def test_a_narrow_overlap_of_two_flight_lines_is_no_stamp(turned):
    rng = np.random.default_rng(0)
    ground = rng.uniform([0, 0], [1500, 600], (1000, 2))
    parallax = np.c_[rng.uniform(0, 10, 1000), np.zeros(1000)]
    first, second = ground.copy(), ground - [700, 0] + parallax
    first[ground[:, 0] > 800] = second[ground[:, 0] < 700] = np.nan
    shared = np.flatnonzero(np.isfinite(first + second).all(1))
    second = [800, 600] - second if turned else second
    assert (
        len(verify(Keypoints(first, 800), Keypoints(second, 800), np.c_[shared, shared], MatchOptions()).matches)
        == len(shared)
        > 50
    )


def test_a_missing_hemisphere_and_the_time_are_recorded():
    told = header(
        **ZURICH,
        GPSLatitudeRef="N",
        GPSLongitudeRef="W",
        DateTimeOriginal="1970:01:02 00:00:01",
        SubsecTimeOriginal="25",
    )
    assert (told.gps_source, told.longitude_deg, told.taken_s) == ("exif", -8.5, 86401.25)
    assert header(**ZURICH, GPSLatitudeRef="N").gps_source == "exif without hemisphere"
