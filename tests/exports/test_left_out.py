"""Why an image is in no model, where the set was mapped twice."""

from types import SimpleNamespace

import pytest

from sparkfsm.exports.left_out import left_out
from sparkfsm.spark.arrow import from_records
from sparkfsm.store.schemas import TABLES


@pytest.mark.parametrize("is_unfolded, reason", [(False, "first attempt"), (True, "second attempt")])
def test_the_reason_is_that_of_the_attempt_that_was_kept(is_unfolded, reason):
    stored = {
        "images": [{"image_id": 1, "name": "a.jpg"}, {"image_id": 2, "name": "b.jpg"}],
        "clusters": [{"image_id": 1}, {"image_id": 2}],
        "local_poses": [{"image_id": 1}, {"image_id": 2, "reason": "first attempt"}],
        "averaged_poses": [{"image_id": 1}],
    }
    if is_unfolded:
        stored["unfolded_local_poses"] = [{"image_id": 1}, {"image_id": 2, "reason": "second attempt"}]
        stored["unfolded_poses"] = [{"image_id": 1}]

    def collect(table, *names):
        return from_records(table.schema, stored.get(table.name, [])).select(names or table.schema.names)

    rows = left_out(SimpleNamespace(collect=collect), registered={1}, reached=set(TABLES))
    assert rows.to_pylist() == [{"image_id": 2, "name": "b.jpg", "stage": "local", "reason": reason}]
