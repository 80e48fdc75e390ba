"""SQL over a workspace: its tables, and views that unfold the packed rows."""

import difflib
import re
from collections.abc import Iterator, Mapping

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame

from sparkfsm.errors import InputError, NoModelError, SparkfsmError
from sparkfsm.records import RastersMade
from sparkfsm.spark.arrow import as_data_frame
from sparkfsm.spark.internals import in_session
from sparkfsm.spark.queries import check_only_reads, delta_table_name
from sparkfsm.store.coordinates import coordinate_frames
from sparkfsm.store.freshness import check_table_is_fresh
from sparkfsm.store.schemas import CAPTURES, COORDINATE_FRAMES, TABLES
from sparkfsm.store.stored_captures import current_capture_rows
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import absolute

# A view's meaning, its query, and the meaning of the columns that no table explains.
VIEWS: dict[str, tuple[str, str, dict[str, str]]] = {
    "observations": (
        "A row for each keypoint that sees a point.",
        """SELECT model_id, first_point_id + observed_point[n] AS point_id, image_id, observed_keypoint[n] AS keypoint,
                  observed_x_px[n] AS x_px, observed_y_px[n] AS y_px, observed_error_px[n] AS error_px
           FROM points LATERAL VIEW posexplode(observed_image_id) AS n, image_id""",
        {
            "point_id": "The point, as in the COLMAP model.",
            "image_id": "The image.",
            "keypoint": "The index in the image's features.",
            "x_px": "The keypoint's x, in pixels, with any rolling shutter taken out.",
            "y_px": "The keypoint's y, likewise.",
            "error_px": "Reprojection error, in pixels.",
        },
    ),
    "points3d": (
        "A row for each point.",
        """SELECT model_id, cluster_id, first_point_id + n AS point_id, x[n] AS x, y[n] AS y, z[n] AS z,
                  shiftright(packed, 16) AS red, shiftright(packed, 8) & 255 AS green, packed & 255 AS blue,
                  error_px[n] AS error_px, track_length[n] AS track_length
           FROM points LATERAL VIEW posexplode(rgb) AS n, packed""",
        {
            "point_id": "The point, as in the COLMAP model.",
            **dict.fromkeys("xyz", "In the model's frame; on the map, metres from frame.origin."),
            **dict.fromkeys(("red", "green", "blue"), "0 to 255."),
            "error_px": "Mean reprojection error, in pixels.",
            "track_length": "Images that see it.",
        },
    ),
    "map_points": (
        "A row for each point of a model that is on the map, in the coordinates of that map.",
        """SELECT model_id, point_id, crs, (x + origin_x) / coalesce(unit_m, 1) AS map_x,
                  (y + origin_y) / coalesce(unit_m, 1) AS map_y, (z + origin_z) / coalesce(height_unit_m, 1) AS map_z,
                  red, green, blue, error_px, track_length
           FROM points3d JOIN coordinate_frames USING (model_id) WHERE crs IS NOT NULL""",
        {"map_x": "East, in the unit of crs.", "map_y": "North, likewise.", "map_z": "The height, in its unit in crs."},
    ),
    "dense_points": (
        "A row for each point of the dense cloud. Only with --dense.",
        """SELECT model_id, tile_x, tile_y, image_id, min_x + dx[n] AS x, min_y + dy[n] AS y, min_z + dz[n] AS z,
                  shiftright(packed, 16) AS red, shiftright(packed, 8) & 255 AS green, packed & 255 AS blue,
                  (shiftright(normal[n], 16) - 128) / 127 AS nx, ((shiftright(normal[n], 8) & 255) - 128) / 127 AS ny,
                  ((normal[n] & 255) - 128) / 127 AS nz, maps[n] AS maps
           FROM dense_tiles LATERAL VIEW posexplode(rgb) AS n, packed""",
        {
            **dict.fromkeys("xyz", "In the model's frame; on the map, metres from frame.origin."),
            **dict.fromkeys(("red", "green", "blue"), "0 to 255."),
            **dict.fromkeys(("nx", "ny", "nz"), "The normal, towards the camera."),
            "maps": "The depth maps that agree on the point.",
        },
    ),
    "surface_cells": (
        "A row for each cell of the surface model, in the coordinates of the map. Only with --dense.",
        """SELECT model_id, tile_x, tile_y,
                  (west + (n % side + 0.5) * cell_m + origin_x) / coalesce(unit_m, 1) AS map_x,
                  (north - (n DIV side + 0.5) * cell_m + origin_y) / coalesce(unit_m, 1) AS map_y,
                  (height + origin_z) / coalesce(height_unit_m, 1) AS surface_z,
                  (terrain_m[n] + origin_z) / coalesce(height_unit_m, 1) AS terrain_z,
                  is_measured[n] AS is_measured, cell_m * cell_m AS area_m2
           FROM (SELECT * FROM dsm_tiles JOIN coordinate_frames USING (model_id))
           LATERAL VIEW posexplode(surface_m) AS n, height WHERE height IS NOT NULL""",
        {
            "map_x": "East of the cell's middle, in the unit of the model's system.",
            "map_y": "North, likewise.",
            "surface_z": "The surface's height, in its unit in that system.",
            "terrain_z": "The ground's, likewise.",
            "is_measured": "False where the surface is interpolated.",
            "area_m2": "Of the cell.",
        },
    ),
    "camera_centers": (
        "A row for each registered image: where it was taken.",
        """SELECT image_id, name, model_id, center_x, center_y, center_z, p.longitude_deg, p.latitude_deg, height_m,
                  added_in_run, capture_id
           FROM poses p JOIN images USING (image_id)""",
        {},
    ),
    "image_errors": (
        "A row for each registered image: how well it fits.",
        """SELECT image_id, name, model_id, observation_count, mean_error_px,
                  gps_error_east_m, gps_error_north_m, gps_error_up_m
           FROM poses JOIN images USING (image_id)""",
        {},
    ),
}

_TABLE = rf"`?\b(?P<{{}}>{'|'.join(TABLES)})\b`?"
# A table's name in DESCRIBE HISTORY or before AS OF. Strings and comments match too, so that they are passed over.
_TABLE_WITH_HISTORY = re.compile(
    r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|--[^\n]*|/\*.*?\*/|\bdelta\.`[^`]*`"""
    rf"|(?P<command>\bDESC(?:RIBE)?\s+HISTORY\s+){_TABLE.format('described')}"
    rf"|{_TABLE.format('read')}(?=\s+(?:FOR\s+)?(?:VERSION|TIMESTAMP|SYSTEM_VERSION|SYSTEM_TIME)\s+AS\s+OF\b)",
    re.IGNORECASE | re.DOTALL,
)


def _with_delta_names(workspace: Workspace, query: str) -> str:
    """Returns the query with a Delta path for each table whose history it asks for.

    A table's plain name stands for a temporary view of its finished rows, and a view has no history.
    """

    def with_path(found: re.Match[str]) -> str:
        if not (name := found["described"] or found["read"]):
            return found[0]
        table = workspace.delta(TABLES[name.lower()])
        if not table.log.commits():
            raise InputError(f"The table {name} has no history, since nothing was ever written to it.")
        return (found["command"] or "") + delta_table_name(table.path)

    return _TABLE_WITH_HISTORY.sub(with_path, query)


def _check_old_files(workspace: Workspace, rows: DataFrame) -> None:
    """Refuses an old version whose files are deleted. It is still in the log, so Spark would fail only later."""
    paths = {absolute(uri) for uri in rows.inputFiles()}
    for folder in sorted({path.rpartition("/")[0] for path in paths}):
        # Spark's own reader, which has the present rows, escapes its paths. Such a folder is then not found.
        there = {f"{folder}/{entry.name}" for entry in workspace.engine.files(folder).entries(folder)}
        if there and any(path.rpartition("/")[0] == folder for path in paths - there):
            raise InputError(
                f"That version of {folder} can no longer be read: `sparkfsm clean` or VACUUM has deleted its files. "
                "Leave out AS OF to read the present rows."
            )


def read_named(workspace: Workspace, name: str) -> DataFrame:
    """A table or a view, as a data frame of the caller's session."""
    return in_session(_open(workspace, name), workspace.engine.spark)


def _open_table(workspace: Workspace, name: str) -> DataFrame:
    if name == COORDINATE_FRAMES.name and not workspace.output(COORDINATE_FRAMES):
        # An earlier release stored these rows only in the adjustment's record.
        rows: DataFrame = as_data_frame(workspace.engine.spark, coordinate_frames(workspace))
    elif name == CAPTURES.name and workspace.older_files is not None:
        rows = as_data_frame(workspace.engine.spark, current_capture_rows(workspace))
    else:
        rows = workspace.data_frame(TABLES[name])
    check_table_is_fresh(workspace, TABLES[name])  # It comes last, so that a missing table is called missing.
    return rows


def _open(workspace: Workspace, name: str) -> DataFrame:
    if name in TABLES:
        return _open_table(workspace, name)
    if name not in VIEWS:
        raise InputError(
            f"There is no table {name}. Did you mean {difflib.get_close_matches(name, [*TABLES, *VIEWS], 1, 0)[0]}?"
        )
    _, query, comments = VIEWS[name]
    view = query_workspace(workspace, query)
    if name == "surface_cells" and any("visits" not in each for each in workspace.told(RastersMade).rasters):
        raise NoModelError("This surface is from an earlier release, and SQL cannot read it. Run again with --dense.")
    return view.select(
        *(view[c].alias(c, metadata={"comment": comments[c]}) if c in comments else c for c in view.columns)
    )


def _prefixed(others: Mapping[str, Workspace]) -> Iterator[tuple[str, Workspace]]:
    """Yields each other workspace with the prefix that its tables have in a query."""
    for label, other in others.items():
        prefix = f"{label.lower()}_"
        names = {*TABLES, *VIEWS}
        if not re.fullmatch(r"[a-z][a-z0-9_]*", prefix) or any(prefix + name in names for name in names):
            raise InputError(f'"{label}" cannot stand before a table\'s name. Take a word such as before or june.')
        yield prefix, other.require()


def query_workspace(workspace: Workspace, query: str, others: Mapping[str, Workspace] | None = None) -> DataFrame:
    """Opens only the tables that the query may name, since each takes a moment. Statements that write are refused.

    The tables of another workspace have its name in `others` and an underscore before their own.
    """
    query = _with_delta_names(workspace, query)
    spark = workspace.engine.private_spark
    words = set(re.findall(r"\w+", re.sub(r"delta\.`[^`]*`", "", query).lower()))
    # A word of the query may be a table's name by chance, so these are raised only if Spark asks for that table.
    missing: dict[str, SparkfsmError] = {}
    try:
        plan = check_only_reads(spark, query)
        # A view opens its tables under their plain names, so this workspace's come last.
        for prefix, each in [*_prefixed(others or {}), ("", workspace)]:
            for name in [*TABLES, *VIEWS]:
                if prefix + name in words or plan.startswith("Show"):
                    try:
                        in_session(_open(each, name), spark).createOrReplaceTempView(prefix + name)
                    except (InputError, NoModelError) as error:
                        missing[prefix + name] = error
                        spark.catalog.dropTempView(prefix + name)
        rows = spark.sql(query)
        if re.search(r"(?i)\bAS\s+OF\b", query):
            _check_old_files(workspace, rows)
        return in_session(rows, workspace.engine.spark)
    except (AnalysisException, ParseException) as error:
        message = str(error).split("\n== SQL")[0].split(";\n")[0].strip()
        if "TABLE_OR_VIEW_NOT_FOUND" in message:
            name = (error.getMessageParameters() or {}).get("relationName", "").strip("`").lower()
            if name in missing:
                raise missing[name] from None
            message = f"There is no table {name}. There are: {', '.join([*TABLES, *VIEWS])}."
        raise InputError(" ".join(message.split())) from None
