"""The XMP of drones and 360° cameras."""

import numpy as np
import pytest
from odd_inputs import encoded, exif, write_files
from PIL import Image, PngImagePlugin

import sparkfsm
from sparkfsm.formats.photos.decoding import decode, open_photo
from sparkfsm.formats.photos.exif import read_header
from sparkfsm.stages.ingest.cameras import assign_cameras
from sparkfsm.store.captures import Capture
from sparkfsm.store.option_values import make_options

TINY = Image.new("RGB", (120, 90), "grey")
DJI = "http://www.dji.com/drone-dji/1.0/"
PIX4D = "http://pix4d.com/camera/1.0/"
RTK = {"RtkFlag": "50", "RtkStdLon": "0.011", "RtkStdLat": "0.013", "RtkStdHgt": "+0.027"}


def packet(values, prefix="drone-dji", namespace=DJI, as_elements=False):
    """As cameras write it, with the padding after its end."""
    attributes = "".join(f' {prefix}:{name}="{value}"' for name, value in values.items() if not as_elements)
    elements = "".join(f"<{prefix}:{name}>{value}</{prefix}:{name}>" for name, value in values.items() if as_elements)
    return (
        '<?xpacket begin="\ufeff"?><x:xmpmeta xmlns:x="adobe:ns:meta/">'
        '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
        f'<rdf:Description xmlns:{prefix}="{namespace}"{attributes}>{elements}</rdf:Description>'
        '</rdf:RDF></x:xmpmeta><?xpacket end="w"?> \0\0'
    ).encode()


def header(xmp, **tags):
    return read_header(open_photo(encoded(TINY, exif=exif(**tags), xmp=xmp)))


@pytest.mark.parametrize(
    "xmp, tags, expected",
    [
        (packet(RTK), {}, (0.013, 0.027, "ellipsoid")),
        (packet(RTK, "drone"), {}, (0.013, 0.027, "ellipsoid")),
        (packet(RTK, namespace="http://www.uav.com/drone-dji/1.0/"), {}, (0.013, 0.027, "ellipsoid")),
        (packet(RTK | {"RtkFlag": "0"}), {}, (None, None, None)),
        (packet({"GPSXYAccuracy": 1.5, "GPSZAccuracy": "nan"}, "Camera", PIX4D, True), {}, (1.5, None, None)),
        (packet({"GPSXYAccuracy": "610/1000", "GPSZAccuracy": "1/0"}, "Camera", PIX4D), {}, (0.61, None, None)),
        (packet(RTK, "ns1"), {}, (0.013, 0.027, "ellipsoid")),
        (packet(RTK, namespace="urn:another-maker"), {}, (None, None, None)),
        (packet(RTK, as_elements=True)[:-60], {}, (0.013, 0.027, "ellipsoid")),
        (b"", {"GPSHPositioningError": 4.7, "GPSAltitudeRef": b"\2"}, (4.7, None, "geoid")),
    ],
    ids=[
        "RTK",
        "Autel",
        "later DJI",
        "no solution",
        "elements",
        "rationals",
        "any prefix",
        "other namespace",
        "cut off",
        "EXIF",
    ],
)
def test_a_fix_has_the_accuracy_that_its_photo_states(xmp, tags, expected):
    found = header(xmp, **tags)
    assert (found.gps_sigma_horizontal_m, found.gps_sigma_vertical_m, found.height_datum) == expected


def test_djis_calibration_comes_before_exif_and_shrinks_with_the_photo():
    values = {"CalibratedFocalLength": 3600, "CalibratedOpticalCenterX": 2400, "CalibratedOpticalCenterY": 1800}
    found = header(packet(values), FocalLengthIn35mmFilm=24)
    assert (found.focal_px, found.focal_source) == (90, "calibrated")


@pytest.mark.parametrize(
    "written, read",
    [(("+45.00", "-89.90", "+0.00"), (45, -89.9, 0)), ((0, -30, 0), (None, -30, 0)), ((0, 0, 0), (None, None, None))],
)
def test_the_gimbal_and_the_barometer_are_read_and_zeros_are_unknown(written, read):
    angles = {f"Gimbal{name}Degree": value for name, value in zip(("Yaw", "Pitch", "Roll"), written, strict=True)}
    found = header(packet(angles | {"RelativeAltitude": "+39.80"}))
    assert (found.gimbal_yaw_deg, found.gimbal_pitch_deg, found.gimbal_roll_deg) == read
    assert found.relative_altitude_m == 39.8


def test_the_factory_calibration_is_the_camera_unless_it_has_been_applied():
    distortion = [-0.27, 0.11, 0.0006, -0.0002, -0.03]
    values = {"DewarpData": f" 2018-09-04;3680,3672,40,-80,{','.join(map(str, distortion))}"}
    values |= {"CalibratedFocalLength": 3600, "CalibratedOpticalCenterX": 2400, "CalibratedOpticalCenterY": 1800}

    def cameras(**options):
        row = {"name": "a.jpg", "reason": None, "face": None, "source": None, "origin": "/a.jpg", "capture_id": 1}
        images = [row | vars(header(packet(values | {"DewarpFlag": flag}))) for flag in (0, 0, 1)]
        found = assign_cameras(images, [Capture(1, "photos", "/")], make_options(options).ingest)[0].values()
        return [(camera.model.name, camera.params, camera.focal_source) for camera in found]

    assert cameras() == [
        ("FULL_OPENCV", pytest.approx([92, 91.8, 61, 43, *distortion, 0, 0, 0]), "calibrated"),
        ("SIMPLE_RADIAL", [90, 60, 45, 0], "calibrated"),
    ]
    assert [name for name, *_ in cameras(**{"ingest.camera": "PINHOLE"})] == ["PINHOLE"]


def test_a_png_with_megabytes_of_compressed_xmp_is_read():
    chunks = PngImagePlugin.PngInfo()
    xmp = packet(RTK | {"History": "edited " * 400_000}).decode().rstrip("\0")
    chunks.add_itxt("XML:com.adobe.xmp", xmp, zip=True)
    data = encoded(TINY, "PNG", pnginfo=chunks)
    assert np.array_equal(decode(data).rgb, TINY) and read_header(open_photo(data)).gps_sigma_vertical_m == 0.027


def test_a_thetas_photo_is_a_panorama_without_its_xmp(spark, tmp_path):
    kinds = {"sphere.jpg": ("RICOH THETA S", 200), "crop.jpg": ("RICOH THETA S", 150), "wide.jpg": ("GR III", 200)}
    photos = {
        name: encoded(Image.new("RGB", (width, 100)), exif=exif(Make="RICOH", Model=model))
        for name, (model, width) in kinds.items()
    }
    write_files(tmp_path / "photos", photos)
    rows = sparkfsm.run(tmp_path / "photos", tmp_path / "work", spark=spark, until="ingest").table("images").collect()
    assert sorted(row["source"] or row["name"] for row in rows) == ["crop.jpg", *["sphere.jpg"] * 6, "wide.jpg"]
