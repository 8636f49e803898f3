"""The five models, as the parameters of a similarity that each leaves free."""

from dataclasses import dataclass

from cloudreg_kernels.errors import check_choice


@dataclass(frozen=True)
class Model:
    tilts: bool  # rotates about x and y
    turns: bool  # rotates about z
    scales: bool

    @property
    def free(self) -> tuple[int, ...]:
        """Indices into the seven parameters: shift (3), rotation (3), scale."""
        flags = (True, True, True, self.tilts, self.tilts, self.turns, self.scales)
        return tuple(index for index, flag in enumerate(flags) if flag)

    @property
    def min_points(self) -> int:
        return 1 + self.turns + self.tilts


MODELS = {
    "similarity": Model(tilts=True, turns=True, scales=True),
    "rigid": Model(tilts=True, turns=True, scales=False),
    "levelled": Model(tilts=False, turns=True, scales=False),
    "levelled-scale": Model(tilts=False, turns=True, scales=True),
    "translation": Model(tilts=False, turns=False, scales=False),
}


def model_named(name: str) -> Model:
    check_choice("model", name, MODELS)
    return MODELS[name]
