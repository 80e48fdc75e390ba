"""Any file of a finished workspace may be cut short or deleted. A run then mends it, or names it in one line."""

import os
import random
import re
import shutil

import numpy as np
import pytest

import sparkfsm


def centers(result):
    return np.array([image.projection_center() for _, image in sorted(result.model().images.items())])


def sample_of_files(workspace, seed):
    """One of each kind: tables and stages are many, and alike."""
    names = [str(path.relative_to(workspace)) for path in sorted(workspace.rglob("*")) if path.is_file()]
    random.Random(seed).shuffle(names)
    return {re.sub(r"^(tables|stages)/\w+|[0-9a-f-]{20,}", r"\1", name): name for name in names}.values()


@pytest.mark.slow
@pytest.mark.parametrize("cut", [True, False], ids=["cut", "deleted"])
def test_a_damaged_file_is_made_again_or_named(spark, demo_photos, demo_run, tmp_path, cut):
    expected, failures = centers(demo_run[0]), {}
    for nth, name in enumerate(sample_of_files(demo_run[1], int(cut))):
        path = shutil.copytree(demo_run[1], tmp_path / str(nth)) / name
        os.truncate(path, path.stat().st_size // 2) if cut else path.unlink()
        try:
            result = sparkfsm.run(demo_photos, tmp_path / str(nth), options={"clusters.max_size": 10}, spark=spark)
            np.testing.assert_allclose(centers(result), expected, atol=1e-6)
            assert result.summary["registered"] == result.table("poses").count() == len(expected)
            assert (tmp_path / f"{nth}/report.html").read_text().rstrip().endswith("</script>")
        except sparkfsm.SparkfsmError as error:
            if path.name not in str(error) or "\n" in str(error):
                failures[name] = str(error)
        except Exception as error:
            failures[name] = repr(error)[:300]
    assert not failures
