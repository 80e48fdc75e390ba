"""Every option, declared once with its default, its range and its help."""

from dataclasses import dataclass, field
from typing import Any


def option(default: Any, text: str, low: float | None = None, high: float | None = None, **more: Any) -> Any:
    return field(default=default, metadata={"help": text, "low": low, "high": high, **more})


def _of_capture(default: Any, text: str) -> Any:
    """An option that belongs to the photos that it is given with, and not to the workspace."""
    return option(default, text, of_capture=True, affects_result=False)


def _pixel_limit(text: str) -> Any:
    return option(0.0, f"{text} 0 takes 4, and more in proportion above 3,072 px.", 0.0, 100, default_in_format_1=4.0)


@dataclass(frozen=True)
class IngestOptions:
    camera: str = option("", "One camera for all images, as `MODEL[:p1,p2,...]`. Same as `--camera`.")
    fix_intrinsics: bool = option(False, "Hold the calibration fixed. Same as `--fix-intrinsics`.")
    camera_per_image: bool = option(False, "Give each photo its own camera, as for photos of many origins.")
    masks: str = _of_capture("", "One mask, or a folder of `a.jpg.png` or `a.png`; black hides. Same as `--masks`.")
    video_motion: float = option(
        0.06, "A video gives a frame each time its view moves by this share of a side.", 0.005, 0.5
    )
    video_fps: float = option(
        0.0, "Take this many frames a second instead; a rig's videos give 2 by default.", 0.0, 1000
    )
    rig: bool = _of_capture(False, "Each sub-folder is a camera, and each file name a moment. Same as `--rig`.")
    rig_config: str = _of_capture("", "Rigs in COLMAP's JSON format; its poses are held. Same as `--rig-config`.")
    panoramas: bool = option(False, "Take pictures of 2:1 for 360° ones, whatever their metadata. Same as `--360`.")
    poses: str = option("", "Known poses and cameras: a COLMAP model or a `transforms.json`. Same as `--poses`.")
    poses_crs: str = option("", "The system of those poses, which puts the model on the map. Same as `--poses-crs`.")
    hold_poses: bool = option(True, "Hold the poses and cameras of `--poses`. If false, they are only a start.")
    extend: bool = option(
        False, "Add new photos to the finished model. Same as `--extend`, and never remembered.", affects_result=False
    )


@dataclass(frozen=True)
class FeatureOptions:
    max_size_px: int = option(1536, "Photos are shrunk to this longer side before SIFT.", 200, 8192)
    max_count: int = option(8192, "Most keypoints in one photo. A small one gets fewer, down to a quarter.", 100, 65536)
    contrast: float = option(0.02, "SIFT's contrast threshold. A photo with few keypoints gets less.", 0.001, 0.2)
    refine: str = option(
        "auto",
        "Measure the observations again in the full photos; `auto` where that gains.",
        choices=("auto", "always", "never"),
    )
    batch_size: int = option(2000, "Photos in one commit: about what a kill can lose.", 1, affects_result=False)


@dataclass(frozen=True)
class PairOptions:
    all_pairs_up_to: int = option(50, "Match all pairs in a set of up to this many photos.", 0)
    similar: int = option(20, "Most similar photos to match with each photo.", 0, 500)
    nearby: int = option(20, "Nearest photos by GPS to match with each photo.", 0, 500)
    following: int = option(5, "Next photos in name order to match with each photo.", 0, 500)
    file: str = _of_capture("", "Match only the pairs in this file, which has two names on a line. Same as `--pairs`.")


@dataclass(frozen=True)
class MatchOptions:
    ratio: float = option(0.8, "Lowe's ratio of the nearest to the second nearest distance.", 0.1, 1.0)
    max_error_px: float = _pixel_limit("Largest distance of a match from its epipolar line.")
    min_inliers: int = option(15, "Fewest verified matches that link two photos.", 8)
    drop_still_parts: bool = option(True, "Drop the matches that stay in place, such as the room behind a turntable.")
    second_look: bool = option(True, "Match again, with a local affine test, where the match graph is thin or apart.")
    batch_size: int = option(50000, "Pairs in one commit: about what a kill can lose.", 1, affects_result=False)


@dataclass(frozen=True)
class ClusterOptions:
    max_size: int = option(100, "Most images in an overlapping cluster.", 4, 2000)
    completeness: float = option(0.7, "Share of each cluster that other clusters should cover too.", 0.0, 1.0)
    drop_look_alikes: bool = option(True, "Drop weak pairs with no common neighbour, and those far apart by GPS.")
    seed: int = option(0, "Seeds the division and the clusters' samples. A sound result does not depend on it.", 0)


@dataclass(frozen=True)
class TrackOptions:
    images_per_task: int = option(400, "One task merges a whole subtree of up to this many images.", 1)


@dataclass(frozen=True)
class LocalOptions:
    keypoints: int = option(150, "Keypoints of each image that incremental SfM starts with.", 50)
    revise_cameras: bool = option(True, "Take another kind of lens, or several cameras, where the pictures demand it.")
    unfold: bool = option(True, "Grow a local model along the order of capture, so that look-alikes do not fold it.")
    ignore_moving: bool = option(
        True, "Leave out a large thing that moves through some images, and the border of film."
    )
    check_baselines: bool = option(True, "Leave out the images of a camera that turned without moving.")


@dataclass(frozen=True)
class AveragingOptions:
    max_rotation_error_deg: float = option(10.0, "Relative motions that disagree by more are dropped.", 0.1, 180)


@dataclass(frozen=True)
class TriangulationOptions:
    min_angle_deg: float = option(1.5, "Smallest angle between a point's rays.", 0.0, 45)
    min_support: int = option(15, "Fewest points that an image must see to keep its pose.", 6)
    unfold: bool = option(
        True, "Average along the order of capture first, and drop the loop closures that contradict it."
    )


@dataclass(frozen=True)
class AdjustOptions:
    max_rounds: int = option(60, "Most consensus rounds in each pass; 0 skips adjustment.", 0)
    max_passes: int = option(4, "Most passes; tracks are triangulated anew between them.", 2)
    solver: str = option(
        "auto",
        "`auto` takes ADMM, and Gauss-Newton for a scene of one block.",
        choices=("auto", "admm", "gauss-newton"),
    )
    metric: str = option("auto", "ADMM's; `diagonal` needs least memory.", choices=("auto", "curvature", "diagonal"))
    driver_gb: float = option(8.0, "`auto` takes the metric `diagonal` where the driver would need more.", 0.0)
    max_error_px: float = _pixel_limit("Largest reprojection error of an observation in the result.")
    hold_unseen: bool = option(True, "Adjust a focal length or principal point only where the views can see it.")
    resect_strays: bool = option(
        True, "Pose again, by points and matches, an image that fits badly or that was left out."
    )
    split: bool = option(True, "Cut a model, and grow it again, where it tears a trusted pair or a joint has no scale.")
    detect_shutter: bool = option(True, "Model a rolling shutter where precise references show one, and vibration too.")
    rolling_shutter: bool = option(False, "Always correct for the camera's travel while its rows are read out.")
    readout_ms: float = option(0.0, "With `rolling_shutter`: the time from first row to last; 0 estimates it.", 0, 200)
    speed_m_s: float = option(0.0, "With `rolling_shutter`: the camera's speed; 0 takes it from the photos' times.", 0)


@dataclass(frozen=True)
class GeoOptions:
    positions: str = _of_capture("", "Camera positions in OpenDroneMap's `geo.txt` format. Same as `--geo`.")
    control_points: str = _of_capture("", "Control points in OpenDroneMap's `gcp_list.txt` format. Same as `--gcp`.")
    scale_bars: str = _of_capture("", "Known distances between marked points or cameras. Same as `--scale-bars`.")
    targets: str = _of_capture("", "Coded targets, with their coordinates or distances. Same as `--targets`.")
    check_points: str = option("", "Control points, by name and with commas, that only measure. So do `CHK...` names.")
    crs: str = option("", "Projected system of the result, perhaps with heights. The default is the scene's UTM zone.")
    heights: str = option("", "The datum of heights whose source names none: `ellipsoid`, or one such as `EPSG:5773`.")
    use_gps: bool = option(True, "Use GPS positions, from whichever source.")
    use_instruments: bool = option(True, "Take a drone's gimbal angles and barometer as priors in the adjustment.")
    gps_sigma_m: float = option(0.0, "Horizontal GPS error; 0 takes each fix's own, or estimates it.", 0.0)
    gps_vertical_sigma_m: float = option(0.0, "The same in height; 0 takes twice `gps_sigma_m`.", 0.0)
    control_sigma_m: float = option(0.02, "Error of a control point's east and north.", 0.0001)
    control_vertical_sigma_m: float = option(0.0, "The same in height; 0 takes `control_sigma_m`.", 0.0)

    @property
    def gps_sigmas_m(self) -> tuple[float, float, float]:
        """East, north and up; 0 where it is not given."""
        return self.gps_sigma_m, self.gps_sigma_m, self.gps_vertical_sigma_m or 2 * self.gps_sigma_m

    @property
    def control_sigmas_m(self) -> tuple[float, float, float]:
        return self.control_sigma_m, self.control_sigma_m, self.control_vertical_sigma_m or self.control_sigma_m


@dataclass(frozen=True)
class DenseOptions:
    max_size_px: int = option(1024, "A depth map's longer side. Twice as much takes four times as long.", 128, 8192)
    boundary: str = _of_capture("", "GeoJSON or KML polygons, to which all dense work is cut. Same as `--boundary`.")
    batch_size: int = option(500, "Maps or tiles in one commit: about what a kill can lose.", 1, affects_result=False)


@dataclass(frozen=True)
class OrthoOptions:
    cell_m: float = option(0.0, "The orthophoto's pixel. 0 takes half a depth map's, or at least a photo's.", 0.0)


@dataclass(frozen=True)
class Options:
    ingest: IngestOptions = IngestOptions()
    features: FeatureOptions = FeatureOptions()
    pairs: PairOptions = PairOptions()
    matches: MatchOptions = MatchOptions()
    clusters: ClusterOptions = ClusterOptions()
    tracks: TrackOptions = TrackOptions()
    local: LocalOptions = LocalOptions()
    average: AveragingOptions = AveragingOptions()
    triangulate: TriangulationOptions = TriangulationOptions()
    adjust: AdjustOptions = AdjustOptions()
    geo: GeoOptions = GeoOptions()
    dense: DenseOptions = DenseOptions()
    ortho: OrthoOptions = OrthoOptions()
