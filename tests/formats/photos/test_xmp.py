"""The XMP of drones and 360° cameras."""

import numpy as np
import pytest
from odd_inputs import encoded, exif, write_files
from PIL import Image, PngImagePlugin, TiffImagePlugin, TiffTags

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


SENSOR = {"FocalPlaneXResolution": 25.0, "FocalPlaneResolutionUnit": 4, "FocalLengthIn35mmFilm": 28}


def cameras_of(*headers):
    row = {"name": "a.jpg", "reason": None, "face": None, "source": None, "origin": "/a.jpg", "capture_id": 1}
    images = [row | vars(each) for each in headers]
    return list(assign_cameras(images, [Capture(1, "photos", "/")], make_options({}).ingest)[0].values())


@pytest.mark.parametrize("terms", ["0.1,-0.2,0.3,0.004,0.005", "<rdf:Seq>{}</rdf:Seq>"], ids=["text", "list"])
def test_pix4ds_perspective_lens_is_the_camera_and_each_band_has_its_own(terms):
    terms = terms.format("".join(f"<rdf:li>{term}</rdf:li>" for term in (0.1, -0.2, 0.3, 0.004, 0.005)))
    lens = {"ModelType": "perspective", "PerspectiveFocalLength": 4.0, "PrincipalPoint": "2.44,1.76"}
    (camera,) = cameras_of(header(packet(lens | {"PerspectiveDistortion": terms}, "Camera", PIX4D, True), **SENSOR))
    assert camera.params == pytest.approx([100, 100, 61, 44, 0.1, -0.2, 0.004, 0.005, 0.3, 0, 0, 0])
    bands = (header(packet(lens | {"BandName": band}, "Camera", PIX4D), **SENSOR) for band in ("Red", "NIR", "Red"))
    assert [(each.device[-3:], each.params[0]) for each in cameras_of(*bands)] == [("Red", 100), ("NIR", 100)]


def test_pix4ds_fisheye_projects_as_its_polynomial_does():
    lens = {"ModelType": "fisheye", "PrincipalPoint": "2.4,1.8", "FisheyeAffineMatrix": "155,0,0,155"}
    lens["FisheyePolynomial"] = "0,1,0.0112,-0.1465"
    (camera,) = cameras_of(header(packet(lens, "Camera", PIX4D), **SENSOR))
    angles = np.radians([5.0, 20, 40])
    radii = 155 * np.polynomial.polynomial.polyval(angles / (np.pi / 2), [0, 1, 0.0112, -0.1465])
    found = camera.to_colmap().img_from_cam(np.c_[np.tan(angles), np.zeros(3), np.ones(3)])
    assert camera.model.name == "OPENCV_FISHEYE" and found[:, 0] - 60 == pytest.approx(radii, abs=0.01)


@pytest.mark.parametrize(
    "written, datum", [("ellipsoidal", "ellipsoid"), ("orthometric", "geoid"), ("EPSG:5703", "EPSG:5703")]
)
def test_pix4ds_vertical_system_is_the_datum(written, datum):
    assert header(packet({"VertCS": written}, "Camera", PIX4D)).height_datum == datum


def test_skydios_focal_length_is_a_structure():
    def pair(x, y):
        fields = f"<drone-skydio:X>{x}</drone-skydio:X><drone-skydio:Y>{y}</drone-skydio:Y>"
        return f"<rdf:Description>{fields}</rdf:Description>"

    values = {"CalibratedFocalLength": pair(2376, 2376), "CalibratedOpticalCenter": pair(2400, 1800)}
    found = header(packet(values, "drone-skydio", "https://www.skydio.com/drone-skydio/1.0/", True), **SENSOR)
    assert (found.focal_px, found.focal_source) == (pytest.approx(59.4), "calibrated")


@pytest.mark.parametrize("kind", [TiffTags.BYTE, TiffTags.UNDEFINED])
def test_a_tiffs_xmp_is_read_whatever_the_type_of_its_tag(kind):
    tags = TiffImagePlugin.ImageFileDirectory_v2()
    tags[700] = packet(RTK)
    tags.tagtype[700] = kind
    assert read_header(open_photo(encoded(TINY, "TIFF", tiffinfo=tags))).gps_sigma_vertical_m == 0.027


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
