"""The vocabulary and the images' signatures: made on executors, stored, and searched for photos from outside a set."""

import hashlib
from functools import partial
from typing import NamedTuple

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


class _Nearest(NamedTuple):
    """The images of some rows of `signatures` that look most like each query."""

    image_ids: Ints  # (Q, count) -1 where there are too few
    similarities: Floats  # (Q, count)


def stored_vocabulary(workspace: Workspace) -> Vocabulary | None:
    if not workspace.output(VOCABULARY) or not len(rows := workspace.collect(VOCABULARY)):
        return None
    projection = unpack(rows["projection"][0], np.float32).reshape(DESCRIPTOR_SIZE, -1)
    return Vocabulary(projection, unpack(rows["words"][0], np.float32, projection.shape[1]))


def train_vocabulary(workspace: Workspace, ids: Ints) -> Vocabulary:
    """Trains the visual words on a sample of these images' descriptors."""
    context = workspace.engine.context
    training_ids = ids[:: ceil_div(len(ids), _TRAINING_IMAGES)]
    tasks = chunks(training_ids.tolist(), _MIN_IMAGES_PER_TASK, _MAX_IMAGES_PER_TASK)
    draw = shared(context, partial(_draw_descriptors, _descriptors(workspace)))
    drawn = map_items(context, tasks, draw, MESSAGES).collect()
    return Vocabulary.train(np.concatenate(payloads(drawn.sort_by("key"))))


def store_signatures(workspace: Workspace, ids: Ints, keeps_vocabulary: bool) -> Spread:
    """Computes and stores the signatures that these images lack. Returns the rows of all.

    With `keeps_vocabulary` a stored vocabulary is used again, so that the stored signatures stay valid.
    """
    vocabulary = stored_vocabulary(workspace) if keeps_vocabulary else None
    if vocabulary is None:
        vocabulary = train_vocabulary(workspace, ids)
        workspace.write(VOCABULARY, from_records(VOCABULARY.schema, [vars(vocabulary)]))
    missing, append = drop_stale(workspace, SIGNATURES, _recipes(workspace, vocabulary, ids))
    if missing.any():
        workspace.write(SIGNATURES, _computed_signatures(workspace, vocabulary, ids[missing]), append)
    return workspace.read_latest(SIGNATURES)


def read_signatures(workspace: Workspace, ids: Ints) -> tuple[Vocabulary, Spread]:
    """The vocabulary and these images' signatures. If any is not stored, all are computed, and nothing is written."""
    if (vocabulary := stored_vocabulary(workspace)) and workspace.output(SIGNATURES):
        stored = column(workspace.collect(SIGNATURES, "recipe"), "recipe")
        if np.isin(_recipes(workspace, vocabulary, ids), stored).all():
            return vocabulary, of_images(workspace.read(SIGNATURES), ids)
    vocabulary = train_vocabulary(workspace, ids)
    return vocabulary, _computed_signatures(workspace, vocabulary, ids).keep()


def of_images(signatures: Spread, ids: Ints) -> Spread:
    return signatures.where(pc.field("image_id").isin(ids))


def signatures_in(rows: Rows) -> Floats:
    """The signatures (n, SIGNATURE_SIZE) of these rows, as float16."""
    return unpack_all(rows, "signature", np.float16, SIGNATURE_SIZE)


def most_similar_images(queries: Floats, signatures: Spread, count: int) -> Ints:
    """(Q, count) the ids of the images that look most like each query, best first; -1 where there are too few."""
    found = []
    for some in np.array_split(queries, ceil_div(len(queries), _QUERIES_AT_A_TIME)):
        shape = len(some), count
        best_ids = np.full(shape, -1)
        best_similarities: Floats = np.full(shape, -np.inf, np.float32)
        search = shared(signatures.tables.context, partial(_search, some, count))
        for _, nearest in stream(map_batches(signatures, search, MESSAGES)):
            image_ids = np.c_[best_ids, nearest.image_ids]
            similarities = np.c_[best_similarities, nearest.similarities]
            best_ids, best_similarities = retrieval.best_partners(image_ids, similarities, count)
        found.append(best_ids)
    return np.concatenate(found)


def _search(queries: Floats, count: int, rows: Rows) -> list[Record]:
    similarities, best_rows = retrieval.largest_products(queries, signatures_in(rows), count)
    image_ids = np.r_[column(rows, "image_id"), -1]  # A row of -1 stands for no image, and gets the id -1.
    return [message(0, _Nearest(image_ids[best_rows], similarities))]


def _descriptors(workspace: Workspace) -> Lookup:
    return workspace.lookup(FEATURES, "image_id", "descriptors", "recipe")


def _vocabulary_digest(vocabulary: Vocabulary) -> int:
    return int(hashlib.sha256(vocabulary.words.tobytes()).hexdigest()[:15], 16)


def _recipes(workspace: Workspace, vocabulary: Vocabulary, ids: Ints) -> Ints:
    """The digest of what each image's signature is made from: its features and the vocabulary."""
    features = feature_counts(workspace)
    feature_recipes = column(features, "recipe")[np.searchsorted(column(features, "image_id"), ids)]
    return np.asarray(feature_recipes ^ _vocabulary_digest(vocabulary))


def _computed_signatures(workspace: Workspace, vocabulary: Vocabulary, ids: Ints) -> Spread:
    context = workspace.engine.context
    tasks = chunks(ids.tolist(), _MIN_IMAGES_PER_TASK, _MAX_IMAGES_PER_TASK)
    compute = shared(context, partial(_signature_rows, vocabulary, _descriptors(workspace)))
    return map_items(context, tasks, workspace.counted(compute, len(ids), "photos"), SIGNATURES.schema)


def _draw_descriptors(features: Lookup, ids: list[int]) -> list[Record]:
    rows = features.rows(np.array(ids))
    descriptors = (unpack(cell, np.uint8, DESCRIPTOR_SIZE) for cell in rows["descriptors"])
    drawn = (each[:: ceil_div(len(each), _TRAINING_KEYPOINTS)] for each in descriptors)
    return [message(image_id, some) for image_id, some in zip(column(rows, "image_id"), drawn, strict=True)]


def _signature_rows(vocabulary: Vocabulary, features: Lookup, ids: list[int]) -> list[Record]:
    rows = features.rows(np.array(ids))
    recipes = column(rows, "recipe") ^ _vocabulary_digest(vocabulary)
    records = []
    for image_id, cell, recipe in zip(column(rows, "image_id"), rows["descriptors"], recipes, strict=True):
        signature = vocabulary.signature(unpack(cell, np.uint8, DESCRIPTOR_SIZE))
        records.append({"image_id": image_id, "signature": signature.astype(np.float16), "recipe": recipe})
    return records
