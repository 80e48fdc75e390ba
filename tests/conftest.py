import pycolmap
import pytest
from hypothesis import settings

import sparkfsm
from benchmarks import scenes
from sparkfsm.pipeline.cli.demo import write_demo_photos
from sparkfsm.spark.session import Engine
from sparkfsm.system.files import LocalFiles

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
pycolmap.logging.minloglevel = 2


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    engine = Engine()
    engine.log_path = tmp_path_factory.mktemp("spark") / "spark.log"
    engine.configure("local[2]", {})
    yield engine.spark
    engine.stop()


@pytest.fixture(scope="session")
def demo_photos(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo") / "photos"
    write_demo_photos(LocalFiles(), str(folder))
    return folder


@pytest.fixture(scope="session")
def demo_run(spark, demo_photos):
    """The result and its workspace. Shared, so read it or copy it."""
    workspace = demo_photos.parent / "workspace"
    return sparkfsm.run(demo_photos, workspace, options={"clusters.max_size": 10}, spark=spark), workspace


@pytest.fixture(scope="session")
def flight():
    return scenes.flight(60, keypoints=500)
