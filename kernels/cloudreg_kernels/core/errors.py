"""The one exception that both packages raise."""

from collections.abc import Collection
from numbers import Integral


class CloudregError(ValueError):
    """A wrong shape, option or file. The message names it and the cause."""


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse an option that is none of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise CloudregError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def check_count(name: str, value: object, least: int, most: int) -> None:
    """Refuse an option that is no whole number within these limits."""
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise CloudregError(
            f"{name} must be a whole number from {least} to {most:,}; got {value!r}"
        )
