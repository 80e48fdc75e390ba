"""The rows of `known_cameras`: which images each known camera takes over from the assumed cameras."""

from collections import Counter, defaultdict
from itertools import count

from sparkfsm.spark.spread import Record

_FEWEST_TO_CALIBRATE = 8  # Fewer new photos are better served by the old calibration than by one of their own.


def known_camera_rows(
    cameras: list[Record], known_of: dict[int, int], images: list[Record], recalibrate: bool
) -> list[Record]:
    """`known_of` has the known camera of each image with a known pose. A camera keeps its id unless another has that.

    With `recalibrate`, enough new photos get a free copy of their camera. A lens changes from month to month, and the
    error of a held one would bend the new part as it has bent the old.
    """
    by_id = {each["camera_id"]: each for each in cameras}
    assumed_of = {i["image_id"]: i["camera_id"] for i in images}
    members = defaultdict(list)
    newcomers = defaultdict(list)
    latest = _latest_cameras(known_of, images)
    for image in images:
        if image["image_id"] in known_of:
            members[known_of[image["image_id"]]].append(image["image_id"])
        elif image["camera_id"] in latest:
            newcomers[latest[image["camera_id"]]].append(image)
    copies: dict[int, list[int]] = {}
    for camera_id, own in newcomers.items():
        # A rig has one mount for each camera, so its cameras cannot be copied.
        is_copied = recalibrate and len(own) >= _FEWEST_TO_CALIBRATE and not own[0].get("frame")
        (copies.setdefault(camera_id, []) if is_copied else members[camera_id]).extend(i["image_id"] for i in own)

    replaced = [assumed_of[image_ids[0]] for image_ids in members.values()]
    shares = Counter(replaced)
    covered = {image_id for image_ids in (*members.values(), *copies.values()) for image_id in image_ids}
    still_used = {assumed for image_id, assumed in assumed_of.items() if image_id not in covered}
    taken = set(assumed_of.values())
    rows = []
    spare_ids = count(max([0, *taken, *members]) + 1)
    for (own_id, image_ids), replaces in zip(members.items(), replaced, strict=True):
        if replaces not in still_used and (own_id == replaces or shares[replaces] == 1):
            camera_id = replaces  # A rig knows its cameras by their assumed ids.
        else:
            camera_id = next(spare_ids) if own_id in taken else own_id
        rows.append(by_id[own_id] | {"camera_id": camera_id, "replaces": replaces, "image_ids": image_ids})
    for own_id, image_ids in copies.items():
        ids = {"camera_id": next(spare_ids), "replaces": assumed_of[image_ids[0]], "image_ids": image_ids}
        rows.append(by_id[own_id] | ids | {"fixed": False})
    return rows


def _latest_cameras(known_of: dict[int, int], images: list[Record]) -> dict[int, int]:
    """For each assumed camera, the known one of its latest known images, unless they have several, as a zoom does."""
    found: dict[int, dict[int, set[int]]] = defaultdict(lambda: defaultdict(set))
    for image in images:
        if image["image_id"] in known_of:
            found[image["camera_id"]][image["added_in_run"]].add(known_of[image["image_id"]])
    latest = {assumed: by_run[max(by_run)] for assumed, by_run in found.items()}
    return {assumed: min(known) for assumed, known in latest.items() if len(known) == 1}
