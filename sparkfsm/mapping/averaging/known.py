"""Known poses in motion averaging: they are one more local model, and their frame becomes that of the result."""

from dataclasses import replace

import numpy as np

from sparkfsm.geometry.numerics.ragged import groups, joined
from sparkfsm.geometry.scene import NO_MODEL, Scene
from sparkfsm.geometry.similarity import fit_poses
from sparkfsm.mapping.averaging.motions import LocalPoses

_STIFFNESS = 10  # A known motion outweighs the best measured one by this factor, so drift goes to the new views.


def with_known_motions(local: LocalPoses, known: Scene) -> LocalPoses:
    """Adds a local model for each known model. It has the measured pairs, and a chain that makes it one piece."""
    views = np.unique(local.views[known.posed[local.views]])
    if not len(views):
        return local
    chain = views[np.argsort(known.models[views], kind="stable")]
    pairs = np.r_[local.views[local.pairs], np.c_[chain[:-1], chain[1:]]]
    pairs = np.unique(np.sort(pairs, axis=1), axis=0)
    in_one_known_model = known.posed[pairs[:, 0]] & (np.diff(known.models[pairs])[:, 0] == 0)
    pairs = pairs[in_one_known_model]
    more = LocalPoses(
        models=local.models.max() + 1 + known.models[views],
        views=views,
        rotations=known.rotations[views],
        centers=known.centers[views],
        lenses=known.cameras.lenses[known.camera_rows[views]],
        pairs=len(local.views) + np.asarray(np.searchsorted(views, pairs)),
        shared_points=np.full(len(pairs), _STIFFNESS * local.shared_points.max()),
    )
    return LocalPoses(*joined([vars(local).values(), vars(more).values()]))


def in_known_frames(averaged: Scene, known: Scene) -> Scene:
    """Moves each averaged model into the known model that it shares most views with, and adds all known poses.

    A model that shares too few stays a model of its own.
    """
    if not known.posed.any():
        return averaged
    models = np.where(averaged.posed, averaged.models + known.models.max() + 1, NO_MODEL)
    for model, views in groups(averaged.models):
        shared = views[known.posed[views]]
        if model == NO_MODEL or not len(shared):
            continue
        target = np.bincount(known.models[shared]).argmax()
        shared = shared[known.models[shared] == target]
        averaged_poses = averaged.rotations[shared], averaged.centers[shared]
        known_poses = known.rotations[shared], known.centers[shared]
        known_from_averaged = fit_poses(averaged_poses, known_poses)
        if known_from_averaged is not None:
            averaged = averaged.moved(model, known_from_averaged)
            models[views] = target
    views = np.flatnonzero(known.posed)
    scene = replace(averaged, models=models)
    scene = scene.with_poses(views, known.models[views], known.rotations[views], known.centers[views])
    return replace(scene, held=known.held)
