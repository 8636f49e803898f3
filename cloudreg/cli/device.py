"""The option `--device`."""

from typing import Annotated

import typer

_HELP = "cpu, gpu, or one such as gpu:1. [default: a GPU if JAX has one]"
Device = Annotated[str | None, typer.Option(help=_HELP)]


def use_device(name: str | None) -> None:
    """For the rest of the program."""
    if name is not None:
        import jax

        from cloudreg.batch.device import devices_named

        jax.config.update("jax_default_device", devices_named(name)[0])
