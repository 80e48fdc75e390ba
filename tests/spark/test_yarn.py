"""A real cluster on three hosts: YARN, HDFS and S3. Its executors have Java, and nothing else."""

import subprocess
from contextlib import nullcontext

import numpy as np
import pycolmap
import pytest
from PIL import Image
from plyfile import PlyData
from submitting import SAME, stored

from benchmarks.cluster.hosts import GATEWAY, WORKERS, can_make_hosts
from benchmarks.cluster.runs import (
    HDFS,
    PRESET,
    S3,
    airflow,
    fetch,
    fetch_visible,
    run_on,
    start_on,
    with_a_second_writer,
)
from benchmarks.cluster.services import cluster
from benchmarks.cluster.software import ROOT
from benchmarks.dense import scoring, worlds
from benchmarks.faults import FLAGS, NAMES, shift
from benchmarks.harness import COMMAND
from benchmarks.videos import write_video

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def hosts(tmp_path_factory, photos):
    if not can_make_hosts():
        pytest.skip("needs root, to make namespaces")
    with cluster(tmp_path_factory.mktemp("hosts")) as made:
        for store in HDFS, S3:
            made.shell("-put", photos, f"{store}/photos")
        yield made


def test_a_worker_sees_neither_the_project_nor_the_other_disks_nor_a_way_out(hosts, photos):
    def sees(name, path):
        return not subprocess.run([*hosts.network.hosts[name].enter(), "test", "-e", path], check=False).returncode

    assert sees(GATEWAY, ROOT) and sees(WORKERS[0], "/home/hadoop/names")
    assert not any(sees(WORKERS[1], path) for path in (ROOT, photos, "/home/hadoop/names"))
    for host in hosts.network.hosts.values():
        assert subprocess.check_output([*host.enter(), "ip", "route"], text=True).split()[:1] == ["10.77.0.0/24"]


def test_one_application_in_cluster_mode_makes_the_model_on_s3(hosts, reference, tmp_path):
    second = with_a_second_writer(hosts, f"{S3}/photos", f"{S3}/work", *FLAGS)
    assert second.status == 2 and f"Another sparkfsm is writing to {S3}/work" in second.last_line
    exported = run_on(hosts, "sparkfsm", "export", f"{S3}/work", f"{S3}/cloud.ply", "--format", "ply")
    work = fetch(hosts, f"{S3}/work", tmp_path / "work")
    assert shift(work, reference) < SAME
    assert not any(work.glob(".writers/*")) and not any(work.glob(".sparkfsm-draft-*"))
    points = pycolmap.Reconstruction(reference / "sparse/0").num_points3D()
    assert PlyData.read(fetch(hosts, f"{S3}/cloud.ply", tmp_path / "cloud.ply"))["vertex"].count == points

    application = hosts.output("yarn", "application", "-list", "-appStates", "FINISHED").splitlines()[-1].split()[0]
    logs = hosts.output("yarn", "logs", "-applicationId", application)
    assert "adjust      done in" in logs
    assert "authentication enabled" in logs and "authentication disabled" not in logs
    written = b"".join(path.read_bytes() for path in work.rglob("*") if path.is_file())
    for name in "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY":
        assert hosts.environment[name] not in logs + second.output + exported.output + written.decode("latin-1")


def test_the_dag_and_client_mode_make_the_model_on_hdfs(hosts, reference, tmp_path):
    """The DAG's first task only: an application for each stage would take ten minutes, and is a benchmark."""
    paths = f"{HDFS}/photos", f"{HDFS}/work"
    task = airflow(hosts, tmp_path, "tasks test sparkfsm ingest --task-params", *paths, FLAGS)
    assert "--deploy-mode cluster" in task.output and "final status: SUCCEEDED" in task.output
    assert "ingest      up to date" in run_on(hosts, "sparkfsm", "run", *paths, *FLAGS, *PRESET).output
    assert shift(fetch(hosts, paths[1], tmp_path / "work"), reference) < SAME

    run_on(hosts, "sparkfsm", "export", paths[1], f"{S3}/splat", "--format", "undistorted", *PRESET)
    splat = pycolmap.Reconstruction(fetch_visible(hosts, f"{S3}/splat", tmp_path / "splat") / "sparse/0")
    assert splat.num_reg_images() == len(NAMES)
    for image in splat.images.values():
        assert Image.open(tmp_path / "splat/images" / image.name).size == (image.camera.width, image.camera.height)

    # Under another spelling of its path, a photo is still an input. A file of the user's is moved aside.
    respelled = f"hdfs://{WORKERS[0]}/work/../photos//{NAMES[0]}"
    with start_on(hosts, "sparkfsm", "export", paths[1], respelled, "--format", "ply", "--overwrite") as run:
        assert "is part of the input" in run.outcome().last_line
    hosts.shell("-put", ROOT / "LICENSE", f"{S3}/splat/sparse/0/points3D.ply")
    run_on(hosts, "sparkfsm", "export", paths[1], f"{S3}/splat", "--format", "undistorted", "--overwrite")
    aside = fetch_visible(hosts, f"{S3}/splat", tmp_path / "again") / "moved-aside-1"
    assert (aside / "sparse/0/points3D.ply").read_bytes() == (ROOT / "LICENSE").read_bytes()
    assert not (aside / "images").exists() and len(list(tmp_path.glob("again/images/*.jpg"))) == len(NAMES)


def test_dense_work_reads_from_hdfs_and_a_job_exports_its_surface_from_s3(hosts, tmp_path):
    world = worlds.town(2, 3, 320)
    flags = world.write(tmp_path)
    hosts.shell("-put", tmp_path / "images", f"{HDFS}/town")
    run_on(hosts, *COMMAND, "run", f"{HDFS}/town", f"{S3}/town", *flags, "--dense")
    job = "spark-submit", *PRESET, "--deploy-mode", "cluster", "jobs/export_as.py"
    run_on(hosts, *job, f"{S3}/town", f"{HDFS}/dsm.tif", "--format", "dsm")
    errors_px, covered = scoring.height_errors_px(world, fetch(hosts, f"{HDFS}/dsm.tif", tmp_path / "dsm.tif"))
    assert covered == 1 and np.mean(errors_px < 3) > 0.9


def test_a_plain_install_loads_the_jars_for_s3_and_leaves_out_an_unreadable_photo(hosts, tmp_path):
    hosts.shell("-cp", "/photos", "/private")
    hosts.shell("-chmod", "000", f"/private/{NAMES[0]}")
    noise = np.random.default_rng(0).integers(0, 256, (4, 720, 960, 3), np.uint8)  # megabytes, so it is read in parts
    hosts.shell("-put", str(write_video(tmp_path / "zoo.mp4", enumerate(noise))), "/private")
    run_on(hosts, *COMMAND, "run", f"{S3}/photos", tmp_path / "plain", "--until", "ingest")
    assert stored(tmp_path / "plain/tables/images", "reason") == [None] * 8
    run_on(
        hosts, *COMMAND, "run", f"{HDFS}/private", f"{S3}/private", "--until", "ingest", "--set", "ingest.video_fps=1"
    )
    reasons = stored(fetch(hosts, f"{S3}/private/tables/images", tmp_path / "images"), "reason")
    assert "Permission denied" in reasons[0] and reasons[1:] == [None] * (7 + 4)
    assert len(list(fetch(hosts, f"{S3}/private/cut_frames/zoo.mp4", tmp_path / "frames").glob("*.jpg"))) == 4


@pytest.mark.parametrize(
    "workspace, variables, cause",
    [
        ("hdfs://host2:8020/work", {}, "the server does not answer"),
        ("hdfs://host3:8020/work", {}, "the server does not answer"),  # its link is cut
        ("hdfs:///apps/work", {"HADOOP_USER_NAME": "guest"}, "permission was refused"),
        ("s3a://absent/work", {}, "the bucket does not exist"),
        (f"{S3}/work", {"AWS_SECRET_ACCESS_KEY": "wrong"}, "permission was refused"),
        ("s3://survey/work", {}, "write s3a://"),
    ],
)
def test_a_store_that_cannot_be_used_is_named_in_one_line(hosts, photos, workspace, variables, cause):
    link = hosts.network.cut("host3") if "host3" in workspace else nullcontext()
    with link, start_on(hosts, "sparkfsm", "run", photos, workspace, **variables) as run:
        refused = run.outcome()
    assert refused.status == 2 and cause in refused.output and len(refused.output.splitlines()) == 1
