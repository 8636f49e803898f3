"""Options that several commands share."""

from typing import Annotated

from typer import Option

from cloudreg_kernels.core.errors import CloudregError

COLUMNS = "What a list's columns are, where it does not say: as id,y,x,z, with - for one to skip."
_CRS = "The coordinate system of what is written: keep, none, or one such as EPSG:25832."
_DEVICE = "cpu, gpu, or one such as gpu:1. [default: a GPU if JAX has one]"

Columns = Annotated[str | None, Option(metavar="NAMES", help=COLUMNS)]
Crs = Annotated[str | None, Option(help=_CRS)]
Device = Annotated[str | None, Option(help=_DEVICE)]


def deviations(text: str) -> list[float]:
    """One standard deviation, or one for each axis."""
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        values = []
    if len(values) not in (1, 3) or not all(0 <= value < 1e60 for value in values):
        raise CloudregError(
            "a sigma is one number or three, finite, not negative and with decimal points; "
            f"got {text!r}"
        )
    return values * (3 // len(values))


def use_device(name: str | None) -> None:
    """For the rest of the program."""
    if name is not None:
        import jax

        from cloudreg.batch.device import devices_named

        jax.config.update("jax_default_device", devices_named(name)[0])
