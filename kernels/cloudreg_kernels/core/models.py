"""The models, as the parameters that each leaves free."""

from dataclasses import dataclass

from cloudreg_kernels.core.errors import check_choice


@dataclass(frozen=True)
class Model:
    tilts: bool  # rotates about x and y
    turns: bool  # rotates about z
    scales: bool
    bends: bool = False  # has the conformal model's c
    shifts: bool = True

    @property
    def free(self) -> tuple[int, ...]:
        """Indices into the parameters: shift (3), rotation (3), scale, and then c (3)."""
        flags = (*[self.shifts] * 3, self.tilts, self.tilts, self.turns, self.scales)
        return tuple(index for index, flag in enumerate(flags + (self.bends,) * 3) if flag)

    @property
    def min_points(self) -> int:
        return self.shifts + self.turns + self.tilts + self.bends


MODELS = {
    "similarity": Model(tilts=True, turns=True, scales=True),
    "rigid": Model(tilts=True, turns=True, scales=False),
    "levelled": Model(tilts=False, turns=True, scales=False),
    "levelled-scale": Model(tilts=False, turns=True, scales=True),
    "translation": Model(tilts=False, turns=False, scales=False),
}
# A turn about the origin is for directions. Stations and control always have a shift.
SOLVED_MODELS = MODELS | {"rotation": Model(tilts=True, turns=True, scales=False, shifts=False)}
CONFORMAL = Model(tilts=True, turns=True, scales=True, bends=True)
ADJUSTED_MODELS = MODELS | {"conformal": CONFORMAL}


def model_named(name: str) -> Model:
    check_choice("model", name, MODELS)
    return MODELS[name]
