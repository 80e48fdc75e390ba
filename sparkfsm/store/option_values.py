"""Options from values named `section.key`, checked against their declarations."""

import difflib
import math
import re
from collections.abc import Mapping
from dataclasses import Field, fields, replace
from pathlib import Path
from typing import Any

from sparkfsm.errors import InputError
from sparkfsm.options import Options

DECLARED: dict[str, Field[Any]] = {
    f"{section.name}.{key.name}": key for section in fields(Options) for key in fields(getattr(Options, section.name))
}
PATH_OPTIONS = {
    *("ingest.masks", "ingest.rig_config", "ingest.poses", "pairs.file", "dense.boundary"),
    *("geo.positions", "geo.control_points", "geo.scale_bars", "geo.targets"),
}
CAPTURE_OPTIONS = tuple(name for name, declared in DECLARED.items() if declared.metadata.get("of_capture"))
EXTEND = "ingest.extend"
_MAX_WHOLE_NUMBER = 2**31 - 1
_TRUTHS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
_KINDS = {bool: "true or false", int: "a whole number", float: "a number with a decimal point", str: "text"}


def make_options(values: Mapping[str, object]) -> Options:
    """The defaults, changed by values named `section.key`."""
    options = Options()
    for name, value in values.items():
        check_name(name)
        section, key = name.split(".")
        changed = replace(getattr(options, section), **{key: _checked(name, _converted(name, value))})
        options = replace(options, **{section: changed})
    return options


def flatten(options: Options) -> dict[str, Any]:
    return {name: getattr(getattr(options, name.split(".")[0]), key.name) for name, key in DECLARED.items()}


def changed_options(options: Options) -> dict[str, Any]:
    """Returns the options that differ from their defaults, by their names `section.key`."""
    return {name: value for name, value in flatten(options).items() if value != DECLARED[name].default}


def check_name(name: str) -> None:
    if name not in DECLARED:
        raise InputError(f"Unknown option {name}. Did you mean {_nearest_name(name)}?")


def _nearest_name(name: str) -> str:
    same_key = [known for known in DECLARED if known.split(".")[1] == name.rpartition(".")[2]]
    return difflib.get_close_matches(name.lower(), same_key or DECLARED, 1, 0)[0]


def _converted(name: str, value: Any) -> Any:
    """Returns the value in the option's type. Text is parsed; any other value must convert without a change."""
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


def mebibytes(size: str) -> float:
    """Returns the MiB in a size as Spark writes it, such as `8g` or `1500m`, or 0 if the text is no size."""
    found = re.fullmatch(r"([0-9]{1,15})(?:([kmgt])b?)?", size.lower())
    return int(found[1]) * 1024.0 ** ("kmgt".index(found[2] or "m") - 1) if found else 0
