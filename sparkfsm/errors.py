"""Failures that are the user's to mend. Each message names the cause and the cure."""

RESUME = "Finished stages are kept: run the same command again to resume."


class SparkfsmError(Exception):
    """Base of every error that sparkfsm raises on purpose."""

    exit_status = 1


class InputError(SparkfsmError):
    """Bad input, options or set-up."""

    exit_status = 2


class DamagedTableError(InputError):
    """Delta cannot make sense of a table's log."""


class NoModelError(SparkfsmError):
    """The input is well formed, but no model can be made from it."""


class DoubtError(SparkfsmError):
    """The model is written, but its own evidence refutes it; or with --strict, it has any doubt."""

    exit_status = 3
