"""The work of one task of the cluster tree."""

from collections.abc import Sequence

from sparkfsm.mapping.tracks.matches import Fragments, Matches
from sparkfsm.mapping.tracks.ownership import Finished, by_cluster
from sparkfsm.mapping.tracks.routing import Delivery, Router
from sparkfsm.mapping.tracks.union_find import merge


def merge_deliveries(
    router: Router, level: int, received: Sequence[Delivery]
) -> tuple[list[Delivery], dict[int, Finished]]:
    """Joins the fragments that a task received by those of its matches that are due at this level.

    Returns what goes on to higher levels, and the finished tracks by the cluster of each keypoint's image.
    """
    addressed = list(router.hand_on(Matches.join([each.matches for each in received])))
    due_matches = Matches.join([each.matches for each in addressed if each.level == level])
    later_matches = [each for each in addressed if each.level != level]
    fragments = Fragments.join([each.fragments for each in received])
    finished, rising, next_levels = merge(fragments, due_matches, level)
    deliveries = [*later_matches, *router.send_up(rising, next_levels)]
    return deliveries, by_cluster(finished, router.clusters_of(finished.keys >> 32))
