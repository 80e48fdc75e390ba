"""The workspaces that `merge` reads. Their features and matches are copied, under this workspace's ids.

A photo is known by its digest, so one that several of them have is one image here.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa

from sparkfsm.errors import InputError
from sparkfsm.geometry.numerics.arrays import Flags, Ints
from sparkfsm.mapping.tracks.matches import keys_of
from sparkfsm.records import Ingested
from sparkfsm.spark.arrow import Rows, column, columns, unpack
from sparkfsm.spark.spread import Record, map_batches, shared
from sparkfsm.store.neighbours import feature_counts
from sparkfsm.store.scenes import used_images
from sparkfsm.store.schemas import FEATURES, IMAGES, MATCHES
from sparkfsm.store.workspace import Workspace

_NONE = 0  # No image has this id.


def open_merged(workspace: Workspace) -> list[Workspace]:
    parts = [Workspace(path, workspace.engine).require() for path in workspace.merged]
    for part in parts:
        if part.told(Ingested).database:
            raise InputError(f"{part.path} was made from a database, so it has no descriptors to match with others.")
        if not all(part.output(table) for table in (IMAGES, FEATURES, MATCHES)):
            raise InputError(f"{part.path} has no finished matches. Run it to the end, then merge.")
    return parts


def _our_ids(workspace: Workspace, part: Workspace) -> Ints:
    """For each id of the part, this workspace's id of the same photo, or _NONE."""
    ours = used_images(workspace)
    theirs = used_images(part)
    by_content = dict(zip(_contents(ours), ours["image_id"].to_pylist(), strict=True))
    ids = np.full(max(column(each, "image_id").max(initial=0) for each in (theirs, feature_counts(part))) + 1, _NONE)
    ids[column(theirs, "image_id")] = [by_content.get(content, _NONE) for content in _contents(theirs)]
    return ids


def _contents(images: Rows) -> list[tuple[str, str | None]]:
    """What an image's keypoints depend on: its photo and its mask."""
    return list(zip(images["digest"].to_pylist(), images["mask_stamp"].to_pylist(), strict=True))


def copy_features(workspace: Workspace, recipes: Ints, missing: Flags, append: bool) -> tuple[Flags, bool]:
    """Takes the missing rows from the first part that has them. The flags, in and out, are as `drop_stale` gives them.

    `recipes` (N,) are those of the used images.
    """
    image_ids = column(used_images(workspace), "image_id")
    for part in open_merged(workspace) if missing.any() else ():
        ids = _our_ids(workspace, part)
        stored = column(feature_counts(part), "image_id")
        copied = missing & np.isin(image_ids, ids[stored])
        if copied.any():
            rename = shared(
                workspace.engine.context, partial(_renamed_features, ids, image_ids[copied], recipes[copied])
            )
            workspace.write(FEATURES, map_batches(part.read(FEATURES), rename, FEATURES.schema), append)
            missing = missing & ~copied
            append = True
    return missing, append


def _renamed_features(ids: Ints, wanted: Ints, recipes: Ints, rows: Rows) -> Rows:
    rows = rows.filter(np.isin(ids[column(rows, "image_id")], wanted))
    new_ids = ids[column(rows, "image_id")]
    for name, values in ("image_id", new_ids), ("recipe", recipes[np.searchsorted(wanted, new_ids)]):
        field = FEATURES.schema.field(name)
        rows = rows.set_column(rows.schema.get_field_index(name), field, pa.array(values, field.type))
    return rows


def _tried_pairs(workspace: Workspace, part: Workspace) -> tuple[Ints, Ints]:
    """As `_our_ids`, but only for images whose keypoints are the same here; and the part's pairs (n, 2) of those."""
    ids = _our_ids(workspace, part)
    ours = feature_counts(workspace)
    theirs = feature_counts(part)
    stored = column(theirs, "image_id")
    counts = column(ours, "keypoint_count")[np.searchsorted(column(ours, "image_id"), ids[stored])]
    ids[stored[counts != column(theirs, "keypoint_count")]] = _NONE
    pairs = columns(part.collect(MATCHES, "image_id1", "image_id2"), "image_id1", "image_id2")
    pairs = np.sort(ids[pairs[(pairs < len(ids)).all(1)]], axis=1)
    return ids, pairs[pairs[:, 0] != _NONE]


def merged_pairs(workspace: Workspace) -> Ints:
    """(n, 2) the pairs that the parts have tried."""
    return np.concatenate([_tried_pairs(workspace, part)[1] for part in open_merged(workspace)])


def copy_matches(workspace: Workspace, pairs: Ints, recipes: Ints, missing: Flags, append: bool) -> tuple[Flags, bool]:
    """As `copy_features`, for these sorted pairs."""
    keys = keys_of(*pairs.T)
    for part in open_merged(workspace) if missing.any() else ():
        ids, tried = _tried_pairs(workspace, part)
        if (copied := missing & np.isin(keys, keys_of(*tried.T))).any():
            rename = shared(workspace.engine.context, partial(_renamed_matches, ids, keys[copied], recipes[copied]))
            workspace.write(MATCHES, map_batches(part.read(MATCHES), rename, MATCHES.schema), append)
            missing = missing & ~copied
            append = True
    return missing, append


def _renamed_matches(ids: Ints, wanted: Ints, recipes: Ints, rows: Rows) -> Iterator[Record]:
    pairs = columns(rows, "image_id1", "image_id2")
    pairs = np.where(pairs < len(ids), ids[pairs.clip(max=len(ids) - 1)], _NONE)
    keys = keys_of(*np.sort(pairs, axis=1).T)
    for row in np.flatnonzero(np.isin(keys, wanted)).tolist():
        (record,) = rows.slice(row, 1).to_pylist()
        order = np.argsort(pairs[row])
        record["image_id1"], record["image_id2"] = pairs[row, order].tolist()
        record["keypoints"] = unpack(rows["keypoints"][row], np.int32, 2)[:, order]
        yield record | {"recipe": recipes[np.searchsorted(wanted, keys[row])]}
