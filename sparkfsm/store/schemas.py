"""Every table: its columns, their types, units and meaning. `data-schemas/` is generated from this."""

from dataclasses import dataclass

import pyarrow as pa

INT = pa.int32()
LONG = pa.int64()
DOUBLE = pa.float64()
TEXT = pa.string()
BYTES = pa.binary()
BOOL = pa.bool_()
INTS, LONGS, FLOATS, DOUBLES = (pa.list_(kind) for kind in (INT, LONG, pa.float32(), DOUBLE))
Column = tuple[str, pa.DataType, str]


@dataclass(frozen=True)
class Table:
    name: str
    comment: str
    schema: pa.Schema


TABLES: dict[str, Table] = {}


def _table(name: str, comment: str, *columns: Column) -> Table:
    fields = [pa.field(column, kind, metadata={"comment": text}) for column, kind, text in columns]
    return TABLES.setdefault(name, Table(name, comment, pa.schema(fields)))


_IMAGE_ID = "image_id", INT, "The image."
_CAMERA_ID = "camera_id", INT, "The physical camera."
_CLUSTER_ID = "cluster_id", INT, "The cluster: a leaf of cluster_tree."
_MODEL_ID = "model_id", INT, "The model: any that were extended, then the largest first. Each has its own frame."
_PAIR = ("image_id1", INT, "The lower image id."), ("image_id2", INT, "The higher image id.")
_RECIPE = "recipe", LONG, "Digest of all that the row was made from; a row is reused while this holds."
_PARAMS = "params", DOUBLES, "The camera's parameters in COLMAP's order; focal lengths and principal point in pixels."
_LENS = (
    _CAMERA_ID,
    ("model", TEXT, "COLMAP's name of the camera model."),
    ("width", INT, "Pixels."),
    ("height", INT, "Pixels."),
    _PARAMS,
)
_POSE = (
    *((f"q{axis}", DOUBLE, f"Rotation cam_from_world as a quaternion: {axis}.") for axis in "wxyz"),
    *((f"center_{axis}", DOUBLE, f"The camera's centre in the model's frame: {axis}.") for axis in "xyz"),
)
_OBSERVATIONS = (
    ("track_ids", BYTES, "Packed int64 (n): the track, named by its least image_id << 32 | keypoint."),
    ("keypoints", BYTES, "Packed int32 (n): the index in the image's features."),
    ("pixels", BYTES, "Packed float32 (n, 2): x and y in pixels."),
    ("colors", BYTES, "Packed uint8 (n, 3): red, green, blue."),
)

_CAPTURE_ID = "capture_id", INT, "The capture: the batch of photos that was added together."


def _user_file(name: str, flag: str) -> tuple[Column, Column]:
    return (f"{name}_path", TEXT, f"Where the file of {flag} was last read."), (name, BYTES, "That file's content.")


CAPTURES = _table(
    "captures",
    "A row for each batch of photos: those of the first run, of an extension, or of a part of a merge.",
    _CAPTURE_ID,
    ("name", TEXT, "After its folder or file; --drop takes it."),
    ("path", TEXT, "The folder, video or database, where it was last seen."),
    ("name_prefix", TEXT, "What stands before its images' names, where other images had those names."),
    ("images", INT, "Its rows in images."),
    ("first_taken_s", DOUBLE, "The least taken_s of those."),
    ("last_taken_s", DOUBLE, "The greatest."),
    ("masked_images", INT, "Those that have a mask."),
    ("masks_path", TEXT, "The value of --masks."),
    ("rig", BOOL, "Whether it came with --rig."),
    *_user_file("rig_config", "--rig-config"),
    *_user_file("positions", "--geo"),
    *_user_file("control_points", "--gcp"),
    *_user_file("scale_bars", "--scale-bars"),
    *_user_file("pairs", "--pairs"),
    *_user_file("targets", "--targets"),
    *_user_file("boundary", "--boundary"),
)
MASKS = _table(
    "masks",
    "A row for each distinct mask that an image has or had. Stored only if there is one.",
    ("mask_id", LONG, "The first 60 bits of the file's SHA-256."),
    ("content", BYTES, "The file."),
)
IMAGES = _table(
    "images",
    "A row for each photo file, frame of a video, face of a panorama, or image of the database.",
    _IMAGE_ID,
    ("name", TEXT, "The path from the input folder."),
    _CAMERA_ID,
    ("width", INT, "Pixels, as stored."),
    ("height", INT, "Pixels, as stored."),
    ("orientation", INT, "EXIF orientation, 1 to 8. The pixels are not turned by it, but mirrored ones are flipped."),
    ("device", TEXT, "Body, lens, zoom setting and band, from EXIF and XMP."),
    ("focal_px", DOUBLE, "Focal length from EXIF, in pixels."),
    ("focal_source", TEXT, "Where focal_px comes from; 'matches' if it is absent."),
    ("longitude_deg", DOUBLE, "GPS, WGS 84, degrees east."),
    ("latitude_deg", DOUBLE, "GPS, WGS 84, degrees north."),
    ("altitude_m", DOUBLE, "GPS height in metres, in the datum of its source."),
    (
        "gps_source",
        TEXT,
        "'exif', 'exif without hemisphere', 'srt', 'database', 'geo', 'unread' or 'none'; null if geo.txt has none.",
    ),
    ("file_bytes", LONG, "The file's size."),
    ("modified_ns", LONG, "The file's time, in nanoseconds since 1970."),
    ("digest", TEXT, "SHA-256 of the file."),
    ("mask", TEXT, "The full path from which its mask was last read."),
    ("mask_stamp", TEXT, "The mask's size, and its time when it was first read."),
    ("reason", TEXT, "Why the file is not used; null if it is."),
    ("taken_s", DOUBLE, "When it was taken, in seconds since 1970 by the camera's clock."),
    ("gps_sigma_horizontal_m", DOUBLE, "The fix's stated standard deviation, east and north alike."),
    ("gps_sigma_vertical_m", DOUBLE, "The same in height."),
    ("height_datum", TEXT, "'ellipsoid', 'geoid' or a vertical system's code, if the source of altitude_m says so."),
    ("source", TEXT, "The video or panorama that it was cut from. The picture is then cut_frames/NAME."),
    ("video_time_s", DOUBLE, "Seconds from that video's first frame."),
    ("frame", TEXT, "In a rig: the moment, which its other images share."),
    ("face", TEXT, "Of a panorama: 'front', 'right', 'back', 'left', 'up' or 'down'."),
    _RECIPE,
    ("has_alpha", BOOL, "Whether the file can have transparent pixels."),
    ("is_deep", BOOL, "Whether the file has more than 8 bits for each sample."),
    ("gimbal_yaw_deg", DOUBLE, "From a drone's XMP: the camera's heading, clockwise from north."),
    ("gimbal_pitch_deg", DOUBLE, "Its pitch: 0 is level, and -90 is straight down."),
    ("gimbal_roll_deg", DOUBLE, "Its roll: positive with the right side down."),
    ("relative_altitude_m", DOUBLE, "From a drone's XMP: the barometer's height above the take-off point."),
    (
        "factory_calibration",
        DOUBLES,
        "The maker's, in this photo's pixels: fx, fy, cx, cy, and k1, k2, p1, p2, k3 or a fisheye's k1 to k4.",
    ),
    ("gravity", DOUBLES, "From a database: the measured direction of gravity in the camera's frame."),
    ("added_in_run", INT, "1 for the first images; each run that adds some, and each merged workspace, counts on."),
    ("origin", TEXT, "The full path of its file, or of its source, where that was last seen."),
    _CAPTURE_ID,
    ("first_name", TEXT, "Its path from its capture's folder, by which the capture's files name it."),
    ("mask_id", LONG, "Its row in masks."),
    ("source_digest", TEXT, "SHA-256 of the video or panorama that it was cut from."),
    ("absent", BOOL, "Whether its file had left its folder when that was last read. The image stays in the model."),
    ("body", TEXT, "The camera's make and model, without its serial number."),
)
CAMERAS = _table(
    "cameras",
    "A row for each physical camera, as it is before calibration.",
    *_LENS,
    (
        "focal_source",
        TEXT,
        "'calibrated', '35mm equivalent', 'focal plane resolution', 'given', 'database', 'panorama', or 'matches'.",
    ),
    ("device", TEXT, "Body, lens, zoom setting and band, from EXIF and XMP."),
    ("fixed", BOOL, "Whether the parameters are held."),
    ("rig_id", INT, "Its rig; null for a lone camera."),
    ("cam_from_rig", DOUBLES, "qw, qx, qy, qz, tx, ty, tz if they are known, and so held."),
)
FEATURES = _table(
    "features",
    "A row for each image.",
    _IMAGE_ID,
    ("keypoint_count", INT, "n."),
    ("pixels", BYTES, "Packed float32 (n, 2): x and y in pixels; the first pixel's centre is (0.5, 0.5)."),
    ("colors", BYTES, "Packed uint8 (n, 3): red, green, blue. Null for a database."),
    ("descriptors", BYTES, "Packed uint8 (n, 128): RootSIFT of length 512. Null for a database."),
    ("reason", TEXT, "Why there are no features; null if there are."),
    _RECIPE,
)
PAIRS = _table(
    "pairs",
    "A row for each pair of images that may be worth matching.",
    *_PAIR,
    ("tier", INT, "0 or null: it is matched. 1: unless a third image links the two. 2: only to join weak parts."),
    ("recipe", LONG, "Digest of both images' features; the pair is kept while this holds."),
)
VOCABULARY = _table(
    "vocabulary",
    "One row: the visual words that signatures are made with. Stored only where pairs are chosen by likeness.",
    ("projection", BYTES, "Packed float32 (128, d): the principal axes of the descriptors."),
    ("words", BYTES, "Packed float32 (w, d)."),
)
SIGNATURES = _table(
    "signatures",
    "A row for each image with keypoints. Stored with the vocabulary.",
    _IMAGE_ID,
    ("signature", BYTES, "Packed float16 (1024), of length 1: photos that look alike have a large dot product."),
    _RECIPE,
)
MATCHES = _table(
    "matches",
    "A row for each pair that was tried. A second look may add pairs that the table pairs does not list.",
    *_PAIR,
    ("inlier_count", INT, "n, the verified matches; 0 if the pair failed."),
    ("keypoints", BYTES, "Packed int32 (n, 2): the index in each image's features."),
    _RECIPE,
    ("still_count", INT, "Matches that were dropped because they stay in place. Null for a database."),
    ("flow", DOUBLE, "How far the verified matches move: the median, over the longer side. Null for a database."),
    ("first_count", INT, "Only for a pair that had a second look: its verified matches by the ratio test alone."),
)
CLUSTERS = _table(
    "clusters",
    "A row for each image of each overlapping cluster.",
    _CLUSTER_ID,
    _IMAGE_ID,
    ("independent", BOOL, "True in the image's own cluster, false where it is lent."),
    ("look_alikes", INTS, "On the independent row: images of higher id whose pair with this one was dropped."),
    ("settled", BOOL, "True in a cluster of images with known poses that the run had no need to map."),
)
CLUSTER_TREE = _table(
    "cluster_tree",
    "A row for each node of the division. Each component of the camera graph is one tree.",
    ("node_id", INT, "The node. A leaf's is its cluster_id."),
    ("parent_id", INT, "Null for a root."),
    ("depth", INT, "0 for a root."),
    ("image_count", INT, "Images below the node."),
)
TRACKS = _table(
    "tracks",
    "A row for each image: its n keypoints that are in tracks.",
    _IMAGE_ID,
    ("observation_count", INT, "n."),
    *_OBSERVATIONS,
    ("owners", BYTES, "Packed int32 (n): the independent cluster that sees most of the track."),
)
LOCAL_POSES = _table(
    "local_poses",
    "A row for each image of each overlapping cluster.",
    _CLUSTER_ID,
    _IMAGE_ID,
    ("model_id", INT, "The local model within the cluster; null without a pose."),
    *_POSE,
    _PARAMS,
    ("partners", INTS, "Images of higher id whose relative motion is averaged."),
    ("shared_points", INTS, "Points in common with each partner."),
    ("reason", TEXT, "Why there is no pose; null if there is."),
    ("conflicts", INTS, "Images of higher id that a local model put in one place with it, and that show other things."),
    (
        "moving_tracks",
        pa.list_(pa.int64()),
        "In a cluster's first row: the tracks that are no part of the still scene.",
    ),
)
REVISED_CAMERAS = _table(
    "revised_cameras",
    "A row for each camera that the pictures call for in place of one in cameras. Stored only if there is one.",
    *_LENS,
    ("replaces", INT, "The camera_id in cameras."),
    ("image_ids", INTS, "The images that it takes over."),
    ("principal_free", BOOL, "Whether the principal point is adjusted."),
)
AVERAGED_POSES = _table(
    "averaged_poses",
    "A row for each image with a pose after averaging.",
    _IMAGE_ID,
    _MODEL_ID,
    *_POSE,
    _PARAMS,
)
INITIAL_POSES = _table(
    "initial_poses", "A row for each image with a pose after triangulation.", _IMAGE_ID, _MODEL_ID, *_POSE, _PARAMS
)
INITIAL_POINTS = _table(
    "initial_points",
    "A row for each independent cluster: the n observations of the tracks that it owns, and their p points.",
    _CLUSTER_ID,
    ("point_count", INT, "p."),
    ("image_ids", BYTES, "Packed int32 (n)."),
    *_OBSERVATIONS,
    ("point_rows", BYTES, "Packed int32 (n): the observation's point, or -1."),
    ("xyz", BYTES, "Packed float64 (p, 3), in the frames of initial_poses."),
)
POSES = _table(
    "poses",
    "A row for each registered image. On the map, lengths are metres from frame.origin.",
    _IMAGE_ID,
    _MODEL_ID,
    _CAMERA_ID,
    *_POSE,
    ("observation_count", INT, "Points that the image sees."),
    ("mean_error_px", DOUBLE, "Their mean reprojection error, in pixels."),
    ("longitude_deg", DOUBLE, "The centre, WGS 84, degrees east; null off the map."),
    ("latitude_deg", DOUBLE, "The centre, WGS 84, degrees north."),
    ("height_m", DOUBLE, "The centre's height in metres, in the datum of its references; null if they have none."),
    *(
        (f"gps_error_{axis}_m", DOUBLE, f"The centre less its GPS fix, in metres {axis}.")
        for axis in ("east", "north", "up")
    ),
    ("gps_used", BOOL, "False if the fix was outvoted, or its model is off the map; null without a fix."),
    ("position_sigma", DOUBLE, "The centre's standard deviation within its model, as a distance in the model's unit."),
    (
        "readout_turns_rad",
        DOUBLES,
        "(6) a and b: with t from -1 at the top row to 1 at the bottom, the camera was turned about its axes by "
        "a t + b (3t² - 1) / 2. This and the next three are null if no rolling shutter is modelled.",
    ),
    ("readout_focal_px", DOUBLE, "The focal length by which those turns become pixels."),
    ("readout_travel", DOUBLES, "(3) the centre's travel from the top row to the bottom, along the camera's axes."),
    ("readout_depth", DOUBLE, "The usual depth of the image's points, at which pictures are corrected for the travel."),
)
INTRINSICS = _table(
    "intrinsics",
    "A row for each camera of a registered image, calibrated.",
    *_LENS,
    ("focal_sigma_px", DOUBLE, "The focal length's standard deviation; 0 if it is held."),
    ("readout_ms", DOUBLE, "The rolling shutter's time from the first row to the last; null if none is modelled."),
)
FRAMES = _table(
    "frames",
    "A row for each posed frame of a rig, and so for each panorama. Stored only if there is one.",
    ("frame_id", INT, "Its least registered image_id, as in frames.bin."),
    ("frame", TEXT, "Its name, as in images."),
    ("rig_id", INT, "As in cameras. The pose is that of the rig's reference camera: for a panorama, its middle."),
    _MODEL_ID,
    *_POSE,
)
POINTS = _table(
    "points",
    "A row for each independent cluster and model: p points and their n observations, point after point.",
    _CLUSTER_ID,
    _MODEL_ID,
    ("first_point_id", LONG, "The id of the first point; the others count on from it."),
    ("point_count", INT, "p."),
    *((axis, DOUBLES, f"(p) {axis} in the model's frame.") for axis in "xyz"),
    ("rgb", INTS, "(p) red << 16 | green << 8 | blue."),
    ("error_px", FLOATS, "(p) mean reprojection error, in pixels."),
    ("track_length", INTS, "(p) observations."),
    ("observed_point", INTS, "(n) the point, counted from first_point_id."),
    ("observed_image_id", INTS, "(n) the image."),
    ("observed_keypoint", INTS, "(n) the index in the image's features."),
    ("observed_x_px", FLOATS, "(n) the keypoint's x, in pixels, with any rolling shutter taken out."),
    ("observed_y_px", FLOATS, "(n) the keypoint's y, likewise."),
    ("observed_error_px", FLOATS, "(n) reprojection error, in pixels."),
    ("observed_sigma_px", FLOATS, "(n) standard deviation along each axis, in pixels; null without refinement."),
)


def _columns_of(table: Table) -> list[Column]:
    return [(field.name, field.type, field.metadata[b"comment"].decode()) for field in table.schema]


UNFOLDED_LOCAL_POSES = _table(
    "unfolded_local_poses",
    "Only in a workspace of format 4 whose folded model was mapped again: the local models that it then rested on.",
    *_columns_of(LOCAL_POSES),
)
UNFOLDED_POSES = _table(
    "unfolded_poses",
    "The average of unfolded_local_poses, and stored only with those.",
    *_columns_of(AVERAGED_POSES),
)
KNOWN_POSES = _table(
    "known_poses",
    "A row for each image whose pose --poses gives, or that the model had before --extend. Stored only with those.",
    *_columns_of(POSES),
    ("cluster_id", INT, "Its independent cluster in the earlier model."),
    ("recipe", LONG, "Digest of the features that known_points refers to; those points are kept while this holds."),
    ("doubts", pa.list_(TEXT), "The earlier model's doubts that concern it."),
)
KNOWN_CAMERAS = _table(
    "known_cameras",
    "A row for each camera of known_poses, which stands in place of one in cameras.",
    *_columns_of(INTRINSICS),
    ("fixed", BOOL, "Whether it is held. If not, it is only a start."),
    ("replaces", INT, "The camera_id in cameras."),
    ("image_ids", INTS, "The images that it takes over."),
)
KNOWN_POINTS = _table("known_points", "The rows of points before --extend.", *_columns_of(POINTS))
COORDINATE_FRAMES = _table(
    "coordinate_frames",
    "A row for each model: where its coordinates are on the map.",
    _MODEL_ID,
    (
        "crs",
        TEXT,
        "The projected system, or the site's grid; null for a model that is not on the map, as are the other columns.",
    ),
    *((f"origin_{axis}", DOUBLE, f"Add it to the model's {axis} for metres in that system.") for axis in "xyz"),
    ("heights", TEXT, "Their datum: 'ellipsoid', 'geoid', 'unknown' or 'none'."),
    ("datum", TEXT, "The same by name, if it is known: 'ellipsoid', or a vertical system."),
    ("unit_m", DOUBLE, "The metres in the system's unit of east and north."),
    ("height_unit_m", DOUBLE, "The metres in its unit of height."),
)
ADJUSTMENT_ROUNDS = _table(
    "adjustment_rounds",
    "A row for each round of the adjustment. A model from before this table has none.",
    ("pass", INT, "From 1. Tracks are triangulated anew between passes, so costs compare only within one."),
    ("round", INT, "From 1 in each pass."),
    ("solver", TEXT, "'admm' or 'gauss-newton'."),
    ("cost", DOUBLE, "The lowest robust cost so far in the pass, in squared pixels."),
    ("primal_residual", DOUBLE, "The blocks' copies less the consensus, in the metric: pixels. 0 for Gauss-Newton."),
    ("dual_residual", DOUBLE, "The step of the consensus, in the metric: pixels."),
    ("seconds", DOUBLE, "Wall time."),
)
CONTROL_POINTS = _table(
    "control_points",
    "A row for each point of --gcp or --targets. The table exists only with those options.",
    ("name", TEXT, "From the file, or 'point N'."),
    ("role", TEXT, "'control' if it entered the adjustment, 'check' if it only measures, or 'unused'."),
    ("longitude_deg", DOUBLE, "Surveyed, WGS 84, degrees east."),
    ("latitude_deg", DOUBLE, "Surveyed, WGS 84, degrees north."),
    ("height_m", DOUBLE, "Surveyed, in metres."),
    ("marks", INT, "Marks in photos of the set."),
    ("marks_used", INT, "Those that agree on one point."),
    *(
        (f"error_{axis}_m", DOUBLE, f"Triangulated less surveyed, in metres {axis}.")
        for axis in ("east", "north", "up")
    ),
    ("note", TEXT, "What was left out, and why."),
)
TARGET_MARKS = _table(
    "target_marks",
    "A row for each coded target in each photo that was searched, or one with no number. Stored only with --targets.",
    _IMAGE_ID,
    ("family", TEXT, "OpenCV's name of the family that was sought."),
    ("number", INT, "The target, whether or not the file lists it."),
    ("x_px", DOUBLE, "Its centre, with the first pixel's centre at 0.5."),
    ("y_px", DOUBLE, "The same downwards."),
    ("correlation", DOUBLE, "Of the photo with the fitted pattern, up to 1."),
    _RECIPE,
)
DOUBTS = _table(
    "doubts",
    "A row for each doubt and each image that it concerns. Stored only if there is one.",
    ("doubt", TEXT, "Its name, as in summary.json."),
    _IMAGE_ID,
    ("name", TEXT, "The path from the input folder."),
    _MODEL_ID,
    ("evidence", TEXT, "What was measured."),
)
DECISIONS = _table(
    "decisions",
    "A row for each time that the evidence overruled an assumption. Stored only if there is one.",
    ("stage", TEXT, "The stage that decided."),
    ("decision", TEXT, "Its kind, such as 'lens_revised', 'pairs_dropped' or 'model_split'."),
    ("image_id", INT, "The first image that it concerns."),
    ("name", TEXT, "That image's path from the input folder."),
    ("images", INT, "How many it concerns."),
    ("evidence", TEXT, "What was measured."),
)
LEFT_OUT = _table(
    "left_out",
    "A row for each image that is in no model.",
    _IMAGE_ID,
    ("name", TEXT, "The path from the input folder."),
    ("stage", TEXT, "The stage that left it out."),
    ("reason", TEXT, "Why."),
)
_TILE = (
    ("tile_id", LONG, "model_id << 48 | (tile_x + 2^23) << 24 | (tile_y + 2^23)."),
    _MODEL_ID,
    *((f"tile_{axis}", INT, f"The model's {axis} over the tile's size, rounded down.") for axis in "xy"),
)
_BOUNDS = tuple(
    (f"{end}_{axis}", DOUBLE, f"The {word} {axis} that has data, in the model's frame.")
    for end, word in (("min", "least"), ("max", "greatest"))
    for axis in "xyz"
)
_RASTER = (
    ("west", DOUBLE, "The x of the tile's western edge, in metres from frame.origin."),
    ("north", DOUBLE, "The y of its northern edge."),
    ("cell_m", DOUBLE, "The size of a cell."),
    ("side", INT, "n, the cells along a side."),
)
DEPTH_MAPS = _table(
    "depth_maps",
    "A row for each image that has a depth map. Only with --dense.",
    _IMAGE_ID,
    _MODEL_ID,
    ("source_ids", INTS, "The images that it was matched with."),
    ("neighbour_ids", INTS, "The images whose maps check it."),
    ("spacing", DOUBLE, "What a pixel of the map covers at the usual distance, in the model's unit."),
    ("width", INT, "Pixels of the map."),
    ("height", INT, "Pixels of the map."),
    ("focal_px", DOUBLE, "A point p of the camera's frame lands on focal_px * (x, y) / depth + the centre."),
    *((f"center_{axis}_px", DOUBLE, f"The centre's {axis}; the first pixel's centre is (0, 0).") for axis in "xy"),
    ("xi", DOUBLE, "The depth is z + xi * |p|: xi is 0, or 1 for a fisheye."),
    ("depth_count", INT, "Pixels that have a depth."),
    ("inverse_depths", BYTES, "Packed uint16 (height, width): 1 / (depth * unit); 0 where there is no depth."),
    ("unit", DOUBLE, "Of inverse_depths."),
    ("step", DOUBLE, "The change of 1 / depth that makes a pixel of parallax in the sources."),
    ("picture", BYTES, "A JPEG file: the photo in the map's pixels."),
    ("visible", BYTES, "A PNG file: black where the picture is masked, fixed to the frame, or outside the photo."),
    _RECIPE,
    ("coarseness", BYTES, "A PNG file: how often the picture had to be halved before each depth was sure."),
    ("sharpness", DOUBLE, "The picture's finest detail over its next finest."),
    ("visit", INT, "The day's photos that it belongs to, from 0 for its model's oldest."),
)
DENSE_TILES = _table(
    "dense_tiles",
    "A row for each square tile and each depth map that gives it points: p of them. Only with --dense.",
    *_TILE,
    ("tile_size", DOUBLE, "In the model's unit."),
    _IMAGE_ID,
    ("point_count", INT, "p."),
    *_BOUNDS,
    *((f"d{axis}", FLOATS, f"(p) {axis} less min_{axis}.") for axis in "xyz"),
    ("rgb", INTS, "(p) red << 16 | green << 8 | blue."),
    ("normal", INTS, "(p) x << 16 | y << 8 | z, each as 128 + 127 * the component."),
    ("maps", INTS, "(p) the depth maps that agree on the point."),
    _RECIPE,
)
_HEIGHTS = "heights", BYTES, "Packed float32 (n, n), from the north-west: metres; NaN for no data."
_VISIT = "visit", INT, "As in depth_maps."
_SURFACE = (
    ("surface_m", FLOATS, "(n * n) heights again, row by row, in a form that SQL reads."),
    ("terrain_m", FLOATS, "(n * n) the ground's heights, likewise."),
    ("is_measured", pa.list_(BOOL), "(n * n) false where the surface is interpolated."),
    ("measured_count", INT, "Cells that are measured."),
    ("visits", BYTES, "A PNG file (n, n): the visit that each cell is of."),
)
MEASURED_TILES = _table(
    "measured_tiles",
    "A row for each tile and visit: the heights that its points give, before any gap is filled. Only with --dense.",
    *_TILE,
    _VISIT,
    ("side", INT, "n: cells along a side."),
    _HEIGHTS,
    ("coarse", BYTES, "Packed float32 (3, n / 8, n / 8): each square's lowest and median height, and steepest ray."),
    _RECIPE,
)
DSM_TILES = _table(
    "dsm_tiles",
    "A row for each tile of the surface model. Only with --dense, and for models on the map.",
    *_TILE,
    *_RASTER,
    ("cell_count", INT, "Cells that have a height."),
    *_BOUNDS,
    _HEIGHTS,
    ("overlap", BYTES, "A PNG file (n / 8, n / 8): how many photos have the place in their frame."),
    _RECIPE,
    *_SURFACE,
)
VISIT_TILES = _table(
    "visit_tiles",
    "A row for each tile of each visit's own surface. Stored only for a model with several visits.",
    *_TILE,
    _VISIT,
    *_RASTER,
    ("cell_count", INT, "Cells that have a height."),
    *_BOUNDS,
    _HEIGHTS,
    _RECIPE,
    *_SURFACE,
)
ORTHO_TILES = _table(
    "ortho_tiles",
    "A row for each tile of the orthophoto. Only with --dense, and for models on the map.",
    *_TILE,
    *_RASTER,
    ("png", BYTES, "A PNG file (n, n), transparent for no data."),
    _RECIPE,
    ("values", BYTES, "Packed float32 (n, n) in the photos' own unit, if they have one channel of over 8 bits."),
)

# These read as empty where their stage has finished without them.
MAY_BE_ABSENT = {
    table.name
    for table in (
        *(CAPTURES, MASKS, KNOWN_POSES, KNOWN_CAMERAS, KNOWN_POINTS, VOCABULARY, SIGNATURES, REVISED_CAMERAS),
        *(UNFOLDED_LOCAL_POSES, UNFOLDED_POSES, ADJUSTMENT_ROUNDS, DOUBTS, FRAMES, DECISIONS, TARGET_MARKS),
        *(MEASURED_TILES, VISIT_TILES),
    )
}
