"""Known poses in motion averaging: they are one more local model, and their frame becomes that of the result."""

from dataclasses import replace

import numpy as np

from sparkfsm.geometry.scene import NO_MODEL, Scene
from sparkfsm.geometry.similarity import fit_poses
from sparkfsm.mapping.averaging.motions import LocalPoses
from sparkfsm.numerics.ragged import groups

_STIFFNESS = 10  # A known motion outweighs the best measured one by this factor, so drift goes to the new views.


def with_known_motions(local: LocalPoses, known: Scene) -> LocalPoses:
    """Adds a local model for each known model. It has the measured pairs, and a chain that makes it one piece."""
    views = np.unique(local.views[known.posed[local.views]])
    if not len(views):
        return local
    chain = views[np.argsort(known.models[views], kind="stable")]
    pairs = np.unique(np.sort(np.r_[local.views[local.pairs], np.c_[chain[:-1], chain[1:]]], axis=1), axis=0)
    pairs = pairs[known.posed[pairs[:, 0]] & (np.diff(known.models[pairs])[:, 0] == 0)]
    more = LocalPoses(
        local.models.max() + 1 + known.models[views],
        views,
        known.rotations[views],
        known.centers[views],
        known.cameras.lenses[known.camera_rows[views]],
        len(local.views) + np.searchsorted(views, pairs),
        np.full(len(pairs), _STIFFNESS * local.shared_points.max()),
    )
    return LocalPoses(*map(np.concatenate, zip(vars(local).values(), vars(more).values(), strict=True)))


def in_known_frames(averaged: Scene, known: Scene) -> Scene:
    """Moves each averaged model into the known model that it shares most views with, and adds all known poses.

    A model that shares too few stays a model of its own.
    """
    if not known.posed.any():
        return averaged
    models = np.where(averaged.posed, averaged.models + known.models.max() + 1, NO_MODEL)
    for model, views in groups(averaged.models):
        if model == NO_MODEL or not len(shared := views[known.posed[views]]):
            continue
        target = np.bincount(known.models[shared]).argmax()
        shared = shared[known.models[shared] == target]
        if move := fit_poses(*((each.rotations[shared], each.centers[shared]) for each in (averaged, known))):
            averaged, models[views] = averaged.moved(model, move), target
    views = np.flatnonzero(known.posed)
    scene = replace(averaged, models=models)
    scene = scene.with_poses(views, known.models[views], known.rotations[views], known.centers[views])
    return replace(scene, held=known.held)
