"""The Python interface. Heavy imports wait until they are needed, so that `import sparkfsm` is instant."""

from collections.abc import Callable, Collection, Mapping, Sequence
from os import PathLike, fspath
from typing import TYPE_CHECKING, Any, Self

from sparkfsm.errors import InputError, NoModelError

if TYPE_CHECKING:
    import pycolmap
    from pyspark.sql import DataFrame, SparkSession

    from sparkfsm.pipeline.settings import Request
    from sparkfsm.store.workspace import Workspace
    from sparkfsm.system.progress import Report

    Watcher = bool | Callable[[Report], object]

Location = str | PathLike[str]


class Result:
    """A workspace, open for reading. `run` and `open_workspace` make one; `close` stops a Spark that it started."""

    def __init__(self, _workspace: "Workspace") -> None:
        self._workspace = _workspace

    @property
    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        if (summary := self._workspace.read_json("summary.json")) is None:
            raise NoModelError(f"{self._workspace.path} has no summary yet. Run it to the end.")
        return summary

    def status(self) -> dict[str, str]:
        """ "done", "stale" or "missing" for each stage."""
        from sparkfsm.pipeline.staleness import states

        return {name: state for name, (state, _) in states(self._workspace).items()}

    def table(self, name: str) -> "DataFrame":
        """A table or a view."""
        from sparkfsm.store.views import read_named

        return read_named(self._workspace, name)

    def sql(self, query: str, others: Mapping[str, Location] | None = None) -> "DataFrame":
        """A query over the tables and views. With others={"june": path}, that workspace's are june_poses and so on."""
        from sparkfsm.store.views import query_workspace
        from sparkfsm.store.workspace import Workspace

        opened = {name: Workspace(fspath(path), self._workspace.engine) for name, path in (others or {}).items()}
        return query_workspace(self._workspace, query, opened)

    def locate(self, photos: Location) -> "DataFrame":
        """As `sparkfsm locate`: a row with the pose in this model of one photo, or of each in a folder."""
        from sparkfsm.pipeline.locating import locate_photos
        from sparkfsm.pipeline.run import check_not_refuted
        from sparkfsm.spark.arrow import as_data_frame

        check_not_refuted(self._workspace)
        rows: DataFrame = as_data_frame(self._workspace.engine.spark, locate_photos(self._workspace, fspath(photos)))
        return rows

    def model(self, index: int = 0) -> "pycolmap.Reconstruction":
        """One whole model in memory; 0 is the largest."""
        import pycolmap

        folder = f"{self._workspace.path}/sparse/{index}"
        if self._workspace.files.entry(f"{folder}/images.bin") is None:
            raise NoModelError(f"There is no model at {folder}.")
        with self._workspace.files.local_copy(folder) as path:
            return pycolmap.Reconstruction(path)

    def export(
        self,
        out: Location,
        format: str,
        *,
        model: int = 0,
        overwrite: bool = False,
        downscale: bool = False,
        crs: str = "",
        visit: str = "",
        base: str = "",
        interval: float = 0.0,
    ) -> None:
        """As `sparkfsm export`."""
        from sparkfsm.exports.dispatch import export
        from sparkfsm.exports.target import Wishes

        export(self._workspace, fspath(out), format, model, overwrite, Wishes(downscale, crs, visit, base, interval))

    def volume(
        self, areas: Location, *, base: str | float = "edge", visit: str = "", model: int = 0
    ) -> list[dict[str, Any]]:
        """As `sparkfsm volume`: a row for each polygon in the file `areas`."""
        from sparkfsm.pipeline.run import check_not_refuted
        from sparkfsm.pipeline.volumes import measure_volumes

        check_not_refuted(self._workspace)
        return measure_volumes(self._workspace, fspath(areas), str(base), visit, model)

    def close(self) -> None:
        self._workspace.engine.stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def run(
    input: Location | None,
    workspace: Location,
    *,
    options: Mapping[str, object] | None = None,
    spark: "SparkSession | None" = None,
    until: str = "export",
    progress: "Watcher" = False,
    unset: Collection[str] = (),
    replace: bool = False,
    extend: bool = False,
    readjust: bool = False,
    drop: Collection[str] = (),
    dense: bool = False,
) -> Result:
    """Reconstructs a folder of photos or a COLMAP database, doing only what the workspace lacks.

    `options` are named as for `--set`: {"clusters.max_size": 50}. The workspace keeps those of earlier runs, but for
    the names in `unset`. `replace` lets another site take its place. `extend` adds the new photos to the finished
    model, which stays as it is. `readjust` adjusts all captures together, and `drop` takes out those of these names;
    with either, the input may be None. `dense` is `--dense`. Without `spark`, the running session is used, or a
    local one is started. `progress` is True for lines on standard error, or a function that is called with reports.

    Raises InputError for bad input or options, NoModelError if no model can be made, and DoubtError if the model that
    it wrote is refuted by its own evidence.
    """
    from sparkfsm.pipeline.settings import Request

    values = {**(options or {}), **({"ingest.extend": True} if extend else {})}
    unset, drop = ([names] if isinstance(names, str) else list(names) for names in (unset, drop))
    request = Request(None if input is None else fspath(input), values, unset, replace, (), readjust, drop)
    return _reconstruct(_open(workspace, spark, progress), request, until, dense)


def merge(
    parts: Sequence[Location],
    workspace: Location,
    *,
    options: Mapping[str, object] | None = None,
    spark: "SparkSession | None" = None,
    progress: "Watcher" = False,
    replace: bool = False,
    dense: bool = False,
) -> Result:
    """Makes one workspace of several that see the same place, which are only read. The rest is as for `run`."""
    from sparkfsm.pipeline.settings import merge_request

    request = merge_request([fspath(part) for part in parts], options or {}, (), replace)
    return _reconstruct(_open(workspace, spark, progress), request, "export", dense)


def _reconstruct(target: "Workspace", request: "Request", until: str, dense: bool) -> Result:
    from sparkfsm.pipeline.run import check_not_refuted, run_stages

    try:
        run_stages(target, request, until, dense)
        if until == "export":
            check_not_refuted(target)
    except BaseException as error:
        target.engine.stop()
        if isinstance(error, FileNotFoundError | PermissionError):
            raise InputError(str(error)) from error
        raise
    return Result(target)


def open_workspace(workspace: Location, *, spark: "SparkSession | None" = None) -> Result:
    """Opens what an earlier run made."""
    return Result(_open(workspace, spark, progress=False).require())


def spark_config(master: str | None = None) -> dict[str, str]:
    """The settings that a session of your own needs: `SparkSession.builder.config(map=spark_config())`.

    Name the `master` of a cluster, unless spark-submit does. Without one, the session listens on loopback alone.
    """
    from sparkfsm.spark import driver

    return driver.spark_config(master)


def _open(path: Location, spark: "SparkSession | None", progress: "Watcher") -> "Workspace":
    from sparkfsm.spark.session import Engine
    from sparkfsm.store.workspace import Workspace
    from sparkfsm.system.progress import progress_for

    return Workspace(fspath(path), Engine(spark), progress_for(progress))
