"""The stages in order, and what each depends on. It needs only the standard library, so a scheduler can import it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Stage:
    name: str  # also its module in `stages`, and its script in `jobs`
    reads: tuple[str, ...]  # tables
    writes: tuple[str, ...]
    options: tuple[str, ...]  # whole sections, or single options


def _stage(name: str, reads: str, writes: str, options: str) -> Stage:
    return Stage(name, tuple(reads.split()), tuple(writes.split()), tuple(options.split()))


STAGES = (
    _stage("ingest", "", "images cameras", "ingest geo.positions"),
    _stage("features", "images", "features", "features"),
    _stage("pairs", "images cameras features", "pairs", "pairs geo.use_gps"),
    _stage("matches", "images cameras features pairs", "matches", "matches"),
    _stage("clusters", "images matches", "clusters cluster_tree", "clusters matches.min_inliers geo.use_gps"),
    _stage("tracks", "features matches clusters cluster_tree", "tracks", "tracks"),
    _stage(
        "local",
        "images cameras matches clusters tracks",
        "local_poses revised_cameras",
        "local triangulate adjust.split",
    ),
    _stage("average", "images cameras matches local_poses revised_cameras", "averaged_poses", "average"),
    _stage(
        "triangulate",
        "images cameras matches clusters revised_cameras tracks local_poses averaged_poses",
        "initial_points initial_poses",
        "triangulate",
    ),
    _stage(
        "adjust",
        "images cameras matches clusters local_poses revised_cameras initial_points initial_poses",
        "poses intrinsics points adjustment_rounds control_points doubts frames",
        "adjust geo",
    ),
    _stage("export", "images features poses intrinsics points", "left_out decisions", ""),
)
STAGE_NAMES = tuple(stage.name for stage in STAGES)
WRITER_OF = {table: stage for stage in STAGES for table in stage.writes}
