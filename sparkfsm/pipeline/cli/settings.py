"""Reads options from TOML files and `--set`, and Spark's settings from property files and `--conf`."""

import re
import tomllib
from pathlib import Path

from sparkfsm.errors import InputError
from sparkfsm.formats.text import decode_text
from sparkfsm.store.option_values import mebibytes

_MAX_CONFIG_BYTES = 10**6  # a larger file was given by mistake
_MIN_HEAP_MB = 512  # Spark starts with no less


def parse_assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f'--set expects section.key=value, found "{text}".')
    value = value.strip()
    quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "\"'"  # as a config file has it
    return name.strip(), value[1:-1] if quoted else value


def read_config(path: str) -> dict[str, object]:
    """Returns the options in a TOML file, by their names `section.key`."""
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
    """Returns the settings of a file like spark-defaults.conf, overridden by the `key=value` texts of `--conf`."""
    lines = _property_lines(properties_file) if properties_file else []
    settings = {}
    for place, line in [*lines, *(("--conf", text.strip()) for text in assignments)]:
        if not (setting := re.fullmatch(r"(spark\.[^\s=:]+)\s*[=:\s]\s*(.*)", line)):
            name = re.match(r"[\w.-]{1,200}(?=[=:\s])", line)
            shown = f"{name[0]}=..." if name else "..."  # the value may be a key
            raise InputError(f'{place}: expected a Spark setting such as spark.driver.memory=8g, found "{shown}".')
        key, value = setting.groups()
        if key in ("spark.driver.memory", "spark.executor.memory") and mebibytes(value) < _MIN_HEAP_MB:
            raise InputError(f'{place}: {key} is "{value}", but must be like 8g or 1500m, and {_MIN_HEAP_MB}m or more.')
        settings[key] = value
    return settings


def _property_lines(path: str) -> list[tuple[str, str]]:
    """Each line with its place. As in Java's properties, a backslash continues a line or escapes a character."""
    lines = []
    unfinished = ""
    # An empty line is added, to end a last line that is continued.
    for number, text in enumerate(map(str.strip, [*_read_text(path).split("\n"), ""]), 1):
        if not unfinished and (not text or text.startswith(("#", "!"))):
            continue
        line = unfinished + text
        final_backslashes = len(line) - len(line.rstrip("\\"))
        if final_backslashes % 2:
            unfinished = line[:-1]
        else:
            unfinished = ""
            lines.append((f"{path} line {number}", re.sub(r"\\(\W)", r"\1", line)))
    return lines


def _read_text(path: str) -> str:
    try:
        with Path(path).expanduser().open("rb") as file:
            data = file.read(_MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > _MAX_CONFIG_BYTES:
        raise InputError(f"{path} is over 1 MB, which is too large for a file of settings.")
    return decode_text(data, path)
