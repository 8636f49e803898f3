"""The one exception that both packages raise."""

from collections.abc import Collection


class CloudregError(ValueError):
    """A wrong shape, option or file. The message names it and the cause."""


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse an option that is none of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise CloudregError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
