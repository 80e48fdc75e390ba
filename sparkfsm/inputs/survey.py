"""GPS and control points: from the tables and the user's file."""

import numpy as np

from sparkfsm.formats.positions import NameFinder, check_point_names, read_marks
from sparkfsm.geo.anchoring import Survey
from sparkfsm.geo.control import Control
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations
from sparkfsm.inputs.source import read_user_file
from sparkfsm.spark.arrow import Rows, column, columns
from sparkfsm.workspace.neighbours import capture_ranks
from sparkfsm.workspace.rigs import read_rigs
from sparkfsm.workspace.scenes import gps_places, used_images
from sparkfsm.workspace.schemas import CLUSTERS
from sparkfsm.workspace.workspace import Workspace


def read_survey(workspace: Workspace, scene: Scene) -> Survey:
    images = used_images(workspace)
    control = _read_control(workspace, images) if workspace.options.geo.control_points else None
    sigmas, times_s = columns(images, "gps_sigma_horizontal_m", "gps_sigma_vertical_m"), column(images, "taken_s")
    times_s = np.where(np.isnan(times_s), column(images, "video_time_s"), times_s)
    # An image that matches no other has no cluster to export it, and nothing to add to its frame.
    rigs = read_rigs(workspace, scene, column(workspace.collect(CLUSTERS), "image_id"))
    known = gps_places(workspace), column(images, "orientation"), capture_ranks(images), control, sigmas
    return Survey(*known, times_s if np.isfinite(times_s).all() and np.ptp(times_s) else None, rigs)


def _read_control(workspace: Workspace, images: Rows) -> Control:
    options = workspace.options.geo
    marks = read_marks(read_user_file(workspace, options.control_points), options.control_points)
    places = {mark.point: mark.place for mark in marks}
    names, finder, image_ids = list(places), NameFinder(images["name"].to_pylist()), column(images, "image_id")
    checks = check_point_names(options.check_points, marks)
    rows = []
    notes: list[list[str]] = [[] for _ in names]
    for mark in marks:
        if (view := finder.find(mark.photo)) is None:
            notes[names.index(mark.point)].append(f"line {mark.line}: {mark.photo} is not one image of the set")
        else:
            rows.append((names.index(mark.point), image_ids[view], mark.line, *mark.pixel))
    table = np.array(rows).reshape(-1, 5)
    ids = table[:, 0].astype(np.int64), table[:, 1].astype(np.int32), table[:, 2].astype(np.int32)
    seen = Observations(*ids, table[:, 3:].astype(np.float32), np.zeros((len(table), 3), np.uint8))
    check_only = np.array([name in checks for name in names])
    return Control(names, np.array(list(places.values())), check_only, Observations.by_track([seen]), notes)
