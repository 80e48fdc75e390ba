"""The vocabulary and the images' signatures: made on executors, stored, and searched for photos from outside a set."""

import hashlib
from functools import partial

import numpy as np
import pyarrow.compute as pc

from sparkfsm.geometry.numerics.arrays import Floats, Ints, ceil_div
from sparkfsm.matching import retrieval
from sparkfsm.matching.patches import DESCRIPTOR_SIZE
from sparkfsm.matching.retrieval import SIGNATURE_SIZE, Vocabulary
from sparkfsm.spark.arrow import Rows, column, from_records, unpack, unpack_all
from sparkfsm.spark.spread import (
    MESSAGES,
    Record,
    Spread,
    chunks,
    map_batches,
    map_items,
    message,
    payloads,
    shared,
    stream,
)
from sparkfsm.store.neighbours import feature_counts
from sparkfsm.store.parquet import Lookup
from sparkfsm.store.reuse import drop_stale
from sparkfsm.store.schemas import FEATURES, SIGNATURES, VOCABULARY
from sparkfsm.store.workspace import Workspace

_TRAINING_IMAGES = 200  # The vocabulary is trained on this many photos, spread through the set.
_TRAINING_KEYPOINTS = 200  # With this many from each photo, every visual word has about 300 descriptors.
_MIN_IMAGES_PER_TASK = 50  # Fewer would not pay for the start of a task.
_MAX_IMAGES_PER_TASK = 100  # Their descriptors take up to 100 MB.
_QUERIES_AT_A_TIME = 8192  # Their signatures go to every task, and take 16 MB.


def stored_vocabulary(workspace: Workspace) -> Vocabulary | None:
    if not workspace.output(VOCABULARY) or not len(rows := workspace.collect(VOCABULARY)):
        return None
    projection = unpack(rows["projection"][0], np.float32).reshape(DESCRIPTOR_SIZE, -1)
    return Vocabulary(projection, unpack(rows["words"][0], np.float32, projection.shape[1]))


def train_vocabulary(workspace: Workspace, ids: Ints) -> Vocabulary:
    tasks = chunks(ids[:: ceil_div(len(ids), _TRAINING_IMAGES)].tolist(), _MIN_IMAGES_PER_TASK, _MAX_IMAGES_PER_TASK)
    context = workspace.engine.context
    drawn = map_items(context, tasks, shared(context, partial(_draw, _descriptors(workspace))), MESSAGES).collect()
    return Vocabulary.train(np.concatenate(payloads(drawn.sort_by("key"))))


def store_signatures(workspace: Workspace, ids: Ints, keeps_vocabulary: bool) -> Spread:
    """Signs those of the images that are not signed with the vocabulary yet. Returns the rows of all."""
    if not (keeps_vocabulary and (vocabulary := stored_vocabulary(workspace))):
        vocabulary = train_vocabulary(workspace, ids)
        workspace.write(VOCABULARY, from_records(VOCABULARY.schema, [vars(vocabulary)]))
    missing, append = drop_stale(workspace, SIGNATURES, _recipes(workspace, vocabulary, ids))
    if missing.any():
        workspace.write(SIGNATURES, _signed(workspace, vocabulary, ids[missing]), append)
    return workspace.read_latest(SIGNATURES)


def read_signatures(workspace: Workspace, ids: Ints) -> tuple[Vocabulary, Spread]:
    """Those of these images. It writes nothing, so where the workspace has none they are made for the moment."""
    if (vocabulary := stored_vocabulary(workspace)) and workspace.output(SIGNATURES):
        stored = column(workspace.collect(SIGNATURES, "recipe"), "recipe")
        if np.isin(_recipes(workspace, vocabulary, ids), stored).all():
            return vocabulary, of_images(workspace.read(SIGNATURES), ids)
    vocabulary = train_vocabulary(workspace, ids)
    return vocabulary, _signed(workspace, vocabulary, ids).keep()


def of_images(signatures: Spread, ids: Ints) -> Spread:
    return signatures.where(pc.field("image_id").isin(ids))


def signatures_in(rows: Rows) -> Floats:
    """(n, SIGNATURE_SIZE) float16"""
    return unpack_all(rows, "signature", np.float16, SIGNATURE_SIZE)


def most_similar_images(queries: Floats, signatures: Spread, count: int) -> Ints:
    """(Q, count) the ids of the images that look most like each query, best first; -1 where there are too few."""
    found = []
    for some in np.array_split(queries, ceil_div(len(queries), _QUERIES_AT_A_TIME)):
        best = np.full((len(some), count), -1), np.full((len(some), count), -np.inf, np.float32)
        search = shared(signatures.tables.context, partial(_search, some, count))
        for _, more in stream(map_batches(signatures, search, MESSAGES)):
            best = retrieval.best_partners(np.c_[best[0], more[0]], np.c_[best[1], more[1]], count)
        found.append(best[0])
    return np.concatenate(found)


def _search(queries: Floats, count: int, rows: Rows) -> list[Record]:
    similarities, best = retrieval.largest_products(queries, signatures_in(rows), count)
    return [message(0, (np.r_[column(rows, "image_id"), -1][best], similarities))]


def _descriptors(workspace: Workspace) -> Lookup:
    return workspace.lookup(FEATURES, "image_id", "descriptors", "recipe")


def _salt(vocabulary: Vocabulary) -> int:
    return int(hashlib.sha256(vocabulary.words.tobytes()).hexdigest()[:15], 16)


def _recipes(workspace: Workspace, vocabulary: Vocabulary, ids: Ints) -> Ints:
    features = feature_counts(workspace)
    return np.asarray(
        column(features, "recipe")[np.searchsorted(column(features, "image_id"), ids)] ^ _salt(vocabulary)
    )


def _signed(workspace: Workspace, vocabulary: Vocabulary, ids: Ints) -> Spread:
    context, tasks = workspace.engine.context, chunks(ids.tolist(), _MIN_IMAGES_PER_TASK, _MAX_IMAGES_PER_TASK)
    sign = workspace.counted(shared(context, partial(_sign, vocabulary, _descriptors(workspace))), len(ids), "photos")
    return map_items(context, tasks, sign, SIGNATURES.schema)


def _draw(features: Lookup, ids: list[int]) -> list[Record]:
    rows = features.rows(np.array(ids))
    descriptors = (unpack(cell, np.uint8, DESCRIPTOR_SIZE) for cell in rows["descriptors"])
    drawn = (each[:: ceil_div(len(each), _TRAINING_KEYPOINTS)] for each in descriptors)
    return [message(image_id, some) for image_id, some in zip(column(rows, "image_id"), drawn, strict=True)]


def _sign(vocabulary: Vocabulary, features: Lookup, ids: list[int]) -> list[Record]:
    rows = features.rows(np.array(ids))
    signatures = (vocabulary.signature(unpack(cell, np.uint8, DESCRIPTOR_SIZE)) for cell in rows["descriptors"])
    made = zip(column(rows, "image_id"), signatures, column(rows, "recipe") ^ _salt(vocabulary), strict=True)
    return [{"image_id": i, "signature": each.astype(np.float16), "recipe": recipe} for i, each, recipe in made]
