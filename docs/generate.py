"""Writes the files that are made from the code: `python docs/generate.py`. A test checks that they are current."""

import json
from collections.abc import Iterator
from pathlib import Path

from sparkfsm.plan import WRITER_OF
from sparkfsm.spark.arrow import spark_schema
from sparkfsm.store.option_values import DECLARED
from sparkfsm.store.schemas import TABLES
from sparkfsm.store.views import VIEWS

ROOT = Path(__file__).resolve().parents[1]
_MARK = "<!-- Written by docs/generate.py. -->"
_OPTIONS = """Set one with `--set section.key=value`, or many with `--config FILE.toml`; `conf/` has presets.
Flags win over `--set`, and that over files. A workspace [remembers its options](safety.md), and `--unset` drops
one. A changed option runs again only the stages that depend on it.

```toml
[clusters]
max_size = 60
```
"""
_TABLES = """Each is a Delta table in `WORKSPACE/tables/NAME`; `data-schemas/` has the schemas as Spark's JSON.
Packed columns are little-endian arrays in row order: `numpy.frombuffer(cell, dtype).reshape(shape)` opens one.
[sql.md](sql.md) has queries."""


def _options() -> Iterator[str]:
    yield from ("# Options", _MARK, "", _OPTIONS, "| Option | Default | Range | Meaning |", "|---|---|---|---|")
    for name, field in DECLARED.items():
        rules = field.metadata
        limits = f"{rules['low']} to {rules['high']}" if rules["high"] else f"from {rules['low']}"
        allowed = ", ".join(rules.get("choices", ())) if rules["low"] is None else limits
        yield f"| `{name}` | `{json.dumps(field.default)}` | {allowed} | {rules['help']} |"


def _tables() -> Iterator[str]:
    yield from ("# Tables", _MARK, "", _TABLES)
    for name, table in TABLES.items():
        yield from ("", f"## {name}", f"{table.comment} Written by `{WRITER_OF[name].name}`.", "")
        yield from ("| Column | Type | Meaning |", "|---|---|---|")
        for field in spark_schema(table.schema):
            meaning = field.metadata["comment"].replace("|", "\\|")
            yield f"| `{field.name}` | `{field.dataType.simpleString()}` | {meaning} |"
    yield from ("", "## Views", '`sparkfsm sql WORKSPACE "DESCRIBE NAME"` lists a view\'s columns.', "")
    yield from ("| View | Meaning |", "|---|---|", *(f"| `{name}` | {view[0]} |" for name, view in VIEWS.items()))


def generated() -> dict[Path, str]:
    files = {ROOT / "docs/options.md": "\n".join(_options()), ROOT / "docs/tables.md": "\n".join(_tables())}
    for name, table in TABLES.items():
        files[ROOT / f"data-schemas/{name}.json"] = json.dumps(spark_schema(table.schema).jsonValue(), indent=1)
    return {path: f"{text}\n" for path, text in files.items()}


if __name__ == "__main__":
    for path, text in generated().items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
