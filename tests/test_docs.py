import ast
import importlib
import pkgutil
import re
import runpy
from pathlib import Path

import pyarrow as pa
import pytest
from deltalake import DeltaTable

import benchmarks
import sparkfsm
from sparkfsm.cli import main
from sparkfsm.plan import WRITER_OF
from sparkfsm.store.schemas import MAY_BE_ABSENT, TABLES
from sparkfsm.store.views import VIEWS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
OPTIONAL_TABLES = {table for table, stage in WRITER_OF.items() if stage.optional}
QUERIES, HISTORY, PLAIN_SPARK = re.findall(r"```sql\n(.*?)```", (ROOT / "docs/sql.md").read_text(), re.DOTALL)


def test_generated_files_are_current():
    for path, text in runpy.run_path(str(ROOT / "docs/generate.py"))["generated"]().items():
        assert path.read_text() == text, "run python docs/generate.py"


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def is_defined(name, module):
    """Whether the module defines this function, class or `Class.method` itself."""
    body = ast.parse(module.read_text()).body
    for part in name.split("."):
        body = next((node.body for node in body if getattr(node, "name", None) == part), [])
    return bool(body)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_page_and_a_heading(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists() and (not anchor or anchor in anchors(linked)), f"{target}#{anchor}"


def test_the_modules_and_functions_that_the_docs_name_exist():
    named = re.findall(r"`((?:[a-z_]+/)+[a-z_]+\.py)(?::([\w.]+))?`", "".join(page.read_text() for page in PAGES))
    assert sum(bool(name) for _, name in named) > 20
    for path, name in named:
        module = ROOT / path if (ROOT / path).exists() else ROOT / "sparkfsm" / path
        assert module.exists() and (not name or is_defined(name, module)), f"{path}:{name}"
    folders = set(re.findall(r"`((?:[a-z_]+/)+)`", (ROOT / "docs/method.md").read_text())) - {"sparkfsm/"}
    assert folders and [name for name in folders if not (ROOT / "sparkfsm" / name / "__init__.py").exists()] == []


def test_the_layout_lists_every_package():
    layout = (ROOT / "docs/architecture.md").read_text().split("## Layout")[1].split("\n## ")[0]
    listed = re.findall(r"`(\w+)(?:/|\.py)`", " ".join(re.findall(r"(?m)^\| (.*?) \|", layout)))
    assert sorted(listed) == sorted(
        module.name for module in pkgutil.iter_modules(sparkfsm.__path__) if module.name != "__main__"
    )


def test_every_benchmark_imports():
    names = [module.name for module in pkgutil.walk_packages(benchmarks.__path__, "benchmarks.")]
    assert "benchmarks.__main__" in names
    for name in names:
        importlib.import_module(name)


@pytest.mark.parametrize("query", (QUERIES + HISTORY).split(";")[:-1], ids=lambda query: query.split("\n-- ")[-1][:25])
def test_the_documented_queries_run(demo_run, query):
    assert bool(demo_run[0].sql(query).collect()) == ("left_out" not in query)


@pytest.mark.parametrize("table, noted", [("points", True), ("points3d", False)])
def test_counting_the_packed_points_names_their_view(demo_run, capsys, table, noted):
    assert main(["sql", str(demo_run[1]), f"SELECT count(*) FROM {table}"]) == 0
    assert ("points3d" in capsys.readouterr().err) == noted


@pytest.mark.slow
def test_delta_spark_and_delta_rs_read_every_table_as_we_do(spark, demo_run):
    result, workspace = demo_run
    assert spark.sql(PLAIN_SPARK.replace("WORKSPACE", str(workspace))).first()[0] == 16
    folders = list((workspace / "tables").iterdir())
    assert {each.name for each in folders} >= TABLES.keys() - MAY_BE_ABSENT - {"control_points"} - OPTIONAL_TABLES
    for folder in folders:
        ours, stored = result._workspace.collect(TABLES[folder.name]), DeltaTable(folder)
        by_spark = spark.read.format("delta").load(str(folder)).coalesce(1).toArrow()
        for theirs in pa.table(stored.scan()), by_spark:
            assert sorted(map(repr, theirs.to_pylist())) == sorted(map(repr, ours.to_pylist())), folder.name
        assert all(field.metadata["comment"] for field in stored.schema().fields)


def test_views_agree_with_the_model_and_explain_their_columns(demo_run):
    result, model = demo_run[0], demo_run[0].model()
    assert all(
        field.metadata["comment"]
        for view in VIEWS.keys() - {"dense_points", "surface_cells"}
        for field in result.table(view).schema
    )
    rows = result.sql("SELECT * FROM observations JOIN points3d USING (point_id)").collect()
    assert len(rows) == model.compute_num_observations()
    for row in rows[::500]:
        keypoint, point = model.images[row.image_id].points2D[row.keypoint], model.points3D[row.point_id]
        assert (keypoint.point3D_id, *keypoint.xy) == (row.point_id, row.x_px, row.y_px)
        assert (*point.xyz, *point.color) == (row.x, row.y, row.z, row.red, row.green, row.blue)


@pytest.mark.parametrize(
    "query, message",
    [
        ("SELECT * FROM posse", "no table posse"),
        ("SELEC 1", "Syntax error"),
        ("SELECT nothing FROM poses", "nothing"),
        ("DELETE FROM poses", "Only queries"),
        ("SELECT * FROM control_points", "control_points is missing"),
    ],
)
def test_a_bad_query_is_explained(demo_run, query, message):
    with pytest.raises(sparkfsm.InputError, match=message):
        demo_run[0].sql(query)
