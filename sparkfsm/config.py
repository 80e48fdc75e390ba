"""Options from TOML files, `section.key=value` texts and mappings, checked against their declarations; Spark's too."""

import difflib
import math
import re
import tomllib
from collections.abc import Mapping
from dataclasses import Field, fields, replace
from pathlib import Path
from typing import Any

from sparkfsm.errors import InputError
from sparkfsm.formats.text import decode_text
from sparkfsm.options import Options

DECLARED: dict[str, Field[Any]] = {
    f"{section.name}.{key.name}": key for section in fields(Options) for key in fields(getattr(Options, section.name))
}
PATH_OPTIONS = {"ingest.masks", "geo.positions", "geo.control_points"}
_MAX_CONFIG_BYTES, _MAX_WHOLE_NUMBER = 10**6, 2**31 - 1
_MIN_HEAP_MB = 512  # Spark starts with no less
_TRUTHS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
_KINDS = {bool: "true or false", int: "a whole number", float: "a number with a decimal point", str: "text"}


def make_options(values: Mapping[str, object]) -> Options:
    """The defaults, changed by values named `section.key`."""
    options = Options()
    for name, value in values.items():
        if name not in DECLARED:
            raise InputError(f"Unknown option {name}. Did you mean {_nearest_name(name)}?")
        section, key = name.split(".")
        changed = replace(getattr(options, section), **{key: _checked(name, _converted(name, value))})
        options = replace(options, **{section: changed})
    return options


def flatten(options: Options) -> dict[str, Any]:
    return {name: getattr(getattr(options, name.split(".")[0]), key.name) for name, key in DECLARED.items()}


def parse_assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f'--set expects section.key=value, found "{text}".')
    value = value.strip()
    quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "\"'"  # as a config file has it
    return name.strip(), value[1:-1] if quoted else value


def read_config(path: str) -> dict[str, object]:
    try:
        tables = tomllib.loads(_read_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write 0.5, not 0,5, text in plain quotes, and / in paths."
        ) from None
    values: dict[str, object] = {}
    for section, table in tables.items():
        values |= {f"{section}.{k}": v for k, v in table.items()} if isinstance(table, dict) else {section: table}
    return values


def spark_settings(properties_file: str | None, assignments: list[str]) -> dict[str, str]:
    """From a file like spark-defaults.conf, and then from `key=value` texts."""
    lines = _property_lines(properties_file) if properties_file else []
    settings = {}
    for place, line in [*lines, *(("--conf", text.strip()) for text in assignments)]:
        if not (setting := re.fullmatch(r"(spark\.[^\s=:]+)\s*[=:\s]\s*(.*)", line)):
            raise InputError(f'{place}: expected a Spark setting such as spark.driver.memory=8g, found "{line[:200]}".')
        key, value = setting.groups()
        if key in ("spark.driver.memory", "spark.executor.memory") and mebibytes(value) < _MIN_HEAP_MB:
            raise InputError(f'{place}: {key} is "{value}", but must be like 8g or 1500m, and {_MIN_HEAP_MB}m or more.')
        settings[key] = value
    return settings


def _property_lines(path: str) -> list[tuple[str, str]]:
    """Each with its place. As in Java's properties, a backslash continues a line or escapes a sign."""
    lines, start = [], ""
    for number, line in enumerate(map(str.strip, [*_read_text(path).split("\n"), ""]), 1):
        if start or (line and not line.startswith(("#", "!"))):
            line, start = start + line, ""
            if (len(line) - len(line.rstrip("\\"))) % 2:
                start = line[:-1]
            else:
                lines.append((f"{path} line {number}", re.sub(r"\\(\W)", r"\1", line)))
    return lines


def mebibytes(size: str) -> float:
    """0 for what is no size."""
    found = re.fullmatch(r"([0-9]{1,15})(?:([kmgt])b?)?", size.lower())
    return int(found[1]) * 1024.0 ** ("kmgt".index(found[2] or "m") - 1) if found else 0


def _read_text(path: str) -> str:
    try:
        with Path(path).expanduser().open("rb") as file:
            data = file.read(_MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > _MAX_CONFIG_BYTES:
        raise InputError(f"{path} is over 1 MB, and so is no file of settings.")
    return decode_text(data, path)


def _nearest_name(name: str) -> str:
    same_key = [known for known in DECLARED if known.split(".")[1] == name.rpartition(".")[2]]
    return difflib.get_close_matches(name.lower(), same_key or DECLARED, 1, 0)[0]


def _converted(name: str, value: Any) -> Any:
    kind: Any = type(DECLARED[name].default)
    try:
        if isinstance(value, Path):
            value = str(value)
        if isinstance(value, str):
            return _TRUTHS[value.lower()] if kind is bool else kind(value)
        if isinstance(value, bool) == (kind is bool) and kind is not str and kind(value) == value:
            return kind(value)
    except (KeyError, ValueError, TypeError, OverflowError):
        pass
    raise InputError(f"{name} is {value!r}, but must be {_KINDS[kind]}.")


def _checked(name: str, value: Any) -> Any:
    rules = DECLARED[name].metadata
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{name} is {value}, but must be finite.")
    if rules["low"] is not None and value < rules["low"]:
        raise InputError(f"{name} is {value}, but must be at least {rules['low']}.")
    if rules["high"] is not None and value > rules["high"]:
        raise InputError(f"{name} is {value}, but must be at most {rules['high']}.")
    if isinstance(value, int) and value > _MAX_WHOLE_NUMBER:
        raise InputError(f"{name} is {value}, but must be at most {_MAX_WHOLE_NUMBER}.")
    if isinstance(value, str) and re.search(r"[\0-\x1f]", value):
        raise InputError(f"{name} is {value!r}, which has a control character. Write / in paths.")
    if "choices" in rules and value not in rules["choices"]:
        raise InputError(f"{name} is {value!r}, but must be one of {', '.join(rules['choices'])}.")
    return value
