"""What an experiment found, ready to print and to plot."""

from dataclasses import dataclass, field

from cloudreg.io.text.table import Table


@dataclass(frozen=True)
class Panel:
    """Values on a logarithmic axis, at each of a few labelled places."""

    title: str
    unit: str
    places: list[str]
    series: dict[str, list[float]]
    printed: dict[str, list[float]] = field(default_factory=dict)  # the paper's, by series
    bound: float | None = None  # that the paper states


@dataclass(frozen=True)
class Findings:
    title: str
    tables: list[Table]
    panels: list[Panel]
    remarks: list[str]
