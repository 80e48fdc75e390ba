"""What the cluster runs: Hadoop from Maven, SeaweedFS from conda-forge, and sparkfsm packed as a user packs it."""

import subprocess
from pathlib import Path

from sparkfsm.spark.jars import download
from sparkfsm.system.cache import cache_folder

ROOT = Path(__file__).parents[2]
# The jar of the mini cluster holds the whole servers, which run here as processes of their own.
_HADOOP = {
    "org.apache.hadoop:hadoop-client-api:3.4.2": "607c0299f4df33013bd0a0f37c8cf255c635bbaddd247b8fec68c210cc17d19f",
    "org.apache.hadoop:hadoop-client-runtime:3.4.2": (
        "18d071c7f72f8a946677b398a57af9c7afa2dd41a81023c310f99373fec200b3"
    ),
    "org.apache.hadoop:hadoop-client-minicluster:3.4.2": (
        "ae2406c544825b7734b8aad4f87eff60d9ec422284f0b16c2856032083b63c77"
    ),
    "org.slf4j:slf4j-api:1.7.36": "d3ef575e3e4979678dc01bf1dcce51021493b4d11fb7f1be8ad982877c16a1c0",
    "org.slf4j:slf4j-reload4j:1.7.36": "ae6fdd5c9547896114d5ec7fa7503733b7d2890573d3886fb548b3119c4d3f67",
    "ch.qos.reload4j:reload4j:1.2.22": "222f90d3e69541218ef6e70547749d693bd4c1846817e5bd7949b3e28950f99f",
    "commons-logging:commons-logging:1.3.0": "66d3c980470b99b0c511dad3dfc0ae7b265ec1fb144e96bc0253a8a175fd34d9",
    "org.apache.commons:commons-lang3:3.17.0": "6ee731df5c8e5a2976a1ca023b6bb320ea8d3539fbe64c8a1d5cb765127c33b4",
    "commons-io:commons-io:2.16.1": "f41f7baacd716896447ace9758621f62c1c6b0a91d89acee488da26fc477c84f",
    "org.xerial.snappy:snappy-java:1.1.10.4": "55b30c94e5c4cc2d4b6976916098d0678a8a6cc7427fa8c875621bd94e731ac8",
    "org.bouncycastle:bcprov-jdk18on:1.78.1": "add5915e6acfc6ab5836e1fd8a5e21c6488536a8c1f21f386eeb3bf280b702d7",
    "org.bouncycastle:bcpkix-jdk18on:1.78.1": "4b48ea084e5232b9d79ebca1887b9de037b124931807cd60710748c2aee08cc9",
    "org.bouncycastle:bcutil-jdk18on:1.78.1": "d9fa56f97b0f761ce3bc8d9d74c5d7137a987bf5bd3abfe1003f9bafa45a1d2f",
    "javax.xml.bind:jaxb-api:2.3.1": "88b955a0df57880a26a74708bc34f74dcaf8ebf4e78843a28b50eae945732b06",
    "javax.activation:javax.activation-api:1.2.0": "43fdef0b5b6ceb31b0424b208b930c74ab58fac2ceeb7b3f6fd3aeb8b5ca4393",
}


def servers() -> Path:
    """A folder with `hadoop` and `seaweedfs`, fetched once."""
    folder = cache_folder("cluster") / "servers"
    if len(list(folder.glob("hadoop/*.jar"))) < len(_HADOOP):
        download(_HADOOP, folder / "hadoop")
    if not (folder / "seaweedfs/bin/weed").exists():
        channel = "--override-channels", "-c", "conda-forge"
        subprocess.run(["micromamba", "create", "-qy", "-p", folder / "seaweedfs", *channel, "seaweedfs"], check=True)
    subprocess.run(["chmod", "-R", "a+rX", folder], check=True)
    return folder


def packed() -> Path:
    """Packed again when the source has changed."""
    folder = cache_folder("cluster") / "packed"
    sources = *ROOT.glob("sparkfsm/**/*.*[!c]"), ROOT / "pyproject.toml", ROOT / "deploy/pack.sh"
    done = folder / "done"
    if not done.exists() or done.stat().st_mtime < max(path.stat().st_mtime for path in sources):
        subprocess.run([ROOT / "deploy/pack.sh", folder, "--s3"], check=True)
        done.touch()
    return folder
