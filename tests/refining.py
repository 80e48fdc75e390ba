"""The refinement's steps in memory, as the stage `adjust` takes them for a database."""

import numpy as np

from sparkfsm.adjustment.choice import choose_solver
from sparkfsm.checks.neighbours import Neighbours
from sparkfsm.geometry.blocks import BlocksInMemory
from sparkfsm.geometry.georeferencing.survey import Survey
from sparkfsm.geometry.tracks import Triangulation
from sparkfsm.geometry.triangulation.rays import triangulate
from sparkfsm.mapping.refinement.finishing import finish
from sparkfsm.mapping.refinement.passes import adjust_in_passes
from sparkfsm.mapping.refinement.state import Job, State
from sparkfsm.store.option_values import make_options


def in_one_block(seen, scene):
    return BlocksInMemory.whole(triangulate(seen, scene, 24.0, 1.5), scene)


def one_path(count):
    """The neighbours of views that each match only the one before and the one after."""
    return Neighbours(np.c_[np.arange(count - 1), np.arange(1, count)], np.ones(count - 1))


def job_for(blocks, scene, survey=None, **values):
    """The lenses of `scene` are the expected ones. Nothing is split, unless `values` turn that on."""
    count = len(scene)
    options = make_options({"adjust.split": False} | values)
    survey = survey or Survey(np.full((count, 3), np.nan), np.ones(count, int), np.arange(count))
    solver = choose_solver(blocks.map(Triangulation.points), scene, options.adjust)
    return Job(blocks, scene.cameras, survey, one_path(count), True, solver, options)


def last_pass(job, scene):
    *_, last = adjust_in_passes(job, State(scene))
    return last


def refined(job, scene):
    return finish(job, last_pass(job, scene))


def logged(state):
    return [each.decision for each in state.log]
