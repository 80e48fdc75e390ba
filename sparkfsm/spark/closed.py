"""Closed by default: the settings that keep other users of the host and the network away from Spark and its keys."""

import atexit
import os
import re
import secrets
import shlex
from collections.abc import Mapping
from functools import cache

from sparkfsm.errors import InputError
from sparkfsm.system.cache import delete_private_folder, private_folder

_EVERYWHERE = {
    "spark.authenticate": "true",
    "spark.ui.enabled": "false",  # it shows the settings, and ends jobs, for anyone who can reach its port
    "spark.redaction.regex": "(?i)secret|password|token|key|credential|[._]sas",
    # Without it, Python's workers import modules from the current folder.
    "spark.executorEnv.PYTHONSAFEPATH": "1",
}
_ON_A_NETWORK = {"spark.network.crypto.enabled": "true"}  # tasks carry the keys of the storage
_ON_ONE_MACHINE = {
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    "spark.python.unix.domain.socket.enabled": "true",
}
_SECRET = "spark.authenticate.secret"
_SECRET_VARIABLE = "_SPARK_AUTH_SECRET"
# What spark-submit acts on before there is a session.
_AT_LAUNCH = re.compile(
    r"spark\.(master|files|archives|jars(\..*)?|submit\..*|kerberos\.(keytab|principal)|yarn\.dist\..*"
    r"|driver\.(memory|(extra|default)(ClassPath|JavaOptions|LibraryPath)))"
)


def closed_settings(master: str, given: Mapping[str, str]) -> dict[str, str]:
    """The protective settings, but for those that the user has `given` a value of their own."""
    settings = dict(_EVERYWHERE)
    if master.startswith("local"):
        # A socket's path has at most 104 bytes, and the user's temporary folder may have a long one.
        settings |= _ON_ONE_MACHINE | {"spark.python.unix.domain.socket.dir": _folder_of_process("/tmp")}
        settings["spark.local.dir"] = _folder_of_process(None)  # blocks are pickles: whoever changes one runs code
        if master.startswith("local-cluster"):
            settings[_SECRET] = secrets.token_hex(32)
    elif _authenticates(given):
        settings |= _ON_A_NETWORK
    return {key: value for key, value in settings.items() if key not in given}


def check_secret(master: str, given: Mapping[str, str]) -> None:
    """Refuses a standalone cluster whose secret is not given. Elsewhere, Spark makes a secret for each application."""
    if master.startswith("spark:") and _authenticates(given) and not (_SECRET in given or os.getenv(_SECRET_VARIABLE)):
        raise InputError(
            f"A standalone cluster needs its secret: put {_SECRET} in the file of --properties-file. "
            "If the cluster has none, and so is open to its network, set spark.authenticate=false."
        )


def _authenticates(given: Mapping[str, str]) -> bool:
    return given.get("spark.authenticate", "true").lower() == "true"


def private_temporary_flag() -> str:
    """Gives a JVM a private temporary folder, since it unpacks libraries there and then loads them."""
    return shlex.quote(f"-Djava.io.tmpdir={_folder_of_process(None)}")


def for_launch(settings: Mapping[str, str]) -> dict[str, str]:
    """The few settings that must go on Java's command line, which every user can see."""
    return {key: value for key, value in settings.items() if _AT_LAUNCH.fullmatch(key)}


@cache
def _folder_of_process(within: str | None) -> str:
    folder = private_folder(within)
    atexit.register(delete_private_folder, folder)
    return str(folder)
