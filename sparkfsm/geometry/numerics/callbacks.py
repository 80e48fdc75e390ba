"""The default of a callback that reports progress."""


def do_nothing(*_: object) -> None:
    pass
