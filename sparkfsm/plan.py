"""The graph of stages. It needs only the standard library, so that a scheduler can import it.

A stage depends on the stages that write the tables which it reads. The workspace refuses any other read.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from sparkfsm.records import (
    Adjusted,
    AveragedMotions,
    DepthsMade,
    Ingested,
    LocallyMapped,
    RastersMade,
    Told,
    Triangulated,
)


@dataclass(frozen=True)
class Stage:
    name: str  # also its module in `stages`, and its script in `jobs`
    reads: tuple[str, ...]  # tables
    writes: tuple[str, ...]
    options: tuple[str, ...]  # whole sections, or single options
    supplies: tuple[str, ...] = ()  # tables of later stages that it may write, which spares those stages their work
    recalls: tuple[str, ...] = ()  # tables that it may read as they are, and whose changes do not make it stale
    tells: type[Told] | None = None  # the record that the stages after it may read
    optional: bool = False  # whether it runs only when it is asked for by name
    algorithm: int = 1  # raise it when a change makes the stored results of this stage unfit to keep


def _names(text: str) -> tuple[str, ...]:
    return tuple(text.split())


# Each stage comes after all that it depends on.
STAGES = (
    Stage(
        "ingest",
        reads=(),
        writes=_names("captures images masks cameras known_poses known_cameras known_points"),
        options=_names("ingest"),
        supplies=_names("features matches"),
        recalls=_names("clusters poses intrinsics points doubts"),
        tells=Ingested,
    ),
    Stage(
        "features",
        reads=_names("images"),
        writes=_names("features"),
        options=_names("features.max_size_px features.max_count features.contrast"),
        recalls=_names("captures masks"),
    ),
    Stage(
        "pairs",
        reads=_names("images cameras features"),
        writes=_names("pairs vocabulary signatures"),
        options=_names("pairs geo.use_gps"),
        recalls=_names("captures"),
    ),
    Stage(
        "matches",
        reads=_names("images cameras features pairs"),
        writes=_names("matches"),
        options=_names("matches"),
        recalls=_names("captures"),
    ),
    Stage(
        "clusters",
        reads=_names("images cameras known_poses known_cameras features matches"),
        writes=_names("clusters cluster_tree"),
        options=_names("clusters matches.min_inliers geo.use_gps"),
    ),
    Stage(
        "tracks",
        reads=_names("features matches clusters cluster_tree"),
        writes=_names("tracks"),
        options=_names("tracks"),
    ),
    Stage(
        "local",
        reads=_names("images cameras known_poses known_cameras matches clusters tracks"),
        writes=_names("local_poses revised_cameras"),
        options=_names("local clusters.seed triangulate.min_angle_deg triangulate.min_support adjust.split"),
        tells=LocallyMapped,
    ),
    Stage(
        "average",
        reads=_names("images cameras known_poses known_cameras matches local_poses revised_cameras"),
        writes=_names("averaged_poses"),
        options=_names("average triangulate.unfold"),
        tells=AveragedMotions,
    ),
    Stage(
        "triangulate",
        reads=_names(
            "images cameras known_poses known_cameras matches clusters revised_cameras tracks local_poses "
            "averaged_poses"
        ),
        writes=_names("initial_points initial_poses unfolded_local_poses unfolded_poses"),
        options=_names("triangulate.min_angle_deg triangulate.min_support"),
        tells=Triangulated,
    ),
    Stage(
        "adjust",
        reads=_names(
            "images cameras known_poses known_cameras known_points features matches clusters cluster_tree "
            "local_poses revised_cameras initial_points initial_poses"
        ),
        writes=_names("poses intrinsics points adjustment_rounds control_points target_marks doubts frames"),
        options=_names("adjust geo features.refine"),
        recalls=_names("captures masks"),
        tells=Adjusted,
    ),
    Stage(
        "export",
        reads=_names(
            "captures images cameras known_cameras features pairs matches clusters cluster_tree local_poses "
            "revised_cameras averaged_poses unfolded_local_poses unfolded_poses initial_poses "
            "poses intrinsics points adjustment_rounds control_points doubts frames"
        ),
        writes=_names("left_out decisions coordinate_frames"),
        options=(),
    ),
    Stage(
        "depth",
        _names("images poses intrinsics points"),
        _names("depth_maps"),
        _names("dense"),
        recalls=_names("captures masks"),
        tells=DepthsMade,
        optional=True,
        algorithm=2,
    ),
    Stage(
        "fuse",
        _names("poses intrinsics depth_maps"),
        _names("dense_tiles"),
        _names("dense"),
        recalls=_names("captures"),
        optional=True,
    ),
    Stage(
        "ortho",
        reads=_names("images poses intrinsics depth_maps dense_tiles"),
        writes=_names("measured_tiles dsm_tiles visit_tiles ortho_tiles"),
        options=_names("dense ortho"),
        recalls=_names("captures masks"),
        tells=RastersMade,
        optional=True,
        algorithm=2,
    ),
)
STAGE_NAMED = {stage.name: stage for stage in STAGES}
WRITER_OF = {table: stage for stage in STAGES for table in stage.writes}
TELLER_OF = {stage.tells: stage for stage in STAGES if stage.tells}
# The stages that make a model. Scripts run the jobs in this order, so it holds no optional stage.
STAGE_NAMES = tuple(stage.name for stage in STAGES if not stage.optional)
DENSE_STAGE_NAMES = "depth", "fuse", "ortho"  # --dense runs these after those.


def upstream(stage: Stage) -> tuple[Stage, ...]:
    """The stages whose tables this one reads."""
    return _in_order(WRITER_OF[table] for table in stage.reads)


def stages_until(*last: Stage) -> tuple[Stage, ...]:
    """These stages and all that they depend on, directly or not."""
    needed = set(last)
    for stage in reversed(STAGES):
        if stage in needed:
            needed.update(upstream(stage))
    return _in_order(needed)


def _in_order(stages: Iterable[Stage]) -> tuple[Stage, ...]:
    wanted = set(stages)
    return tuple(stage for stage in STAGES if stage in wanted)
