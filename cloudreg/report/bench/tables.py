"""The tables of `cloudreg bench`, for the terminal and for its page."""

from collections.abc import Sequence

from matplotlib.ticker import EngFormatter

from cloudreg.io.text.table import Table
from cloudreg.report.document import Document, Picture
from cloudreg.timing.machine import Machine
from cloudreg.timing.peers import COPY
from cloudreg.timing.suite import Row, SurveyRow

_METHOD = [
    "Speeds are problems a second, with the points already on the device. They are medians of "
    "rounds that take turns, and the spread is the range of ours.",
    "A ratio is our speed over the other's. NumPy runs on the host, and on fewer problems. The SVD "
    "in JAX, RoMa and a plain copy of the points run on the same device.",
    "The error is the median distance of a moved point from its true place, under noise of 0.01. "
    "For simulate it is the covariance's largest departure from theory; for nearest, the median "
    "distance found; and for normals, their median angle from the true ones.",
    "nearest and icp match each problem with one model of 4,096 points. For them and for normals, "
    "NumPy has SciPy's k-d tree.",
]


def bench_document(
    machine: Machine, rows: Sequence[Row], surveys: Sequence[SurveyRow], plot: bytes
) -> Document:
    cards = sorted({*(row.kind for row in rows), *(one.kind for one in surveys)} - {"cpu"})
    hardware = " and ".join([*cards, f"{machine.cores} cores of {machine.processor}"])
    versions = f"JAX {machine.jax}, NumPy {machine.numpy} and Python {machine.python}."
    parts: list[Table | Picture] = [Picture("Speed against the batch's size", plot)] * bool(plot)
    for task in dict.fromkeys(row.task for row in rows):
        parts.append(_of_task(task, [row for row in rows if row.task == task]))
    parts += [_of_surveys(surveys)] if surveys else []
    summary = [versions, *_METHOD * bool(rows)]
    return Document(f"cloudreg {machine.cloudreg} on {hardware}", "", summary, parts)


def _of_task(task: str, rows: Sequence[Row]) -> Table:
    peers = sorted({name for row in rows for name in row.peers}, key=lambda x: (x == COPY, x))

    def cells(row: Row) -> dict[str, str]:
        speeds = {"NumPy": row.numpy_per_second} | {k: x.per_second for k, x in row.peers.items()}
        return {
            "on": f"{row.device} {row.dtype}",
            "points": f"{row.points:,}",
            **({"wrong": f"{row.wrong:.0%}"} if task == "ransac" else {}),
            "batch": f"{row.batch:,}",
            "a second": _short(row.per_second),
            "spread": f"{row.spread:.0%}",
            **{
                f"over {name}": _ratio(row.per_second / speeds[name]) if name in speeds else ""
                for name in ["NumPy", *peers]
            },
            "error": f"{row.error:.2g}",
            "NumPy's": f"{row.numpy_error:.2g}",
            **({"memory": f"{_short(row.peak_bytes)}B"} if row.peak_bytes else {}),
            "compiling": f"{row.compile_seconds:.1f} s",
        }

    return Table(task, [[*cells(rows[0])], *([*cells(row).values()] for row in rows)])


def _short(value: float) -> str:
    return EngFormatter()(float(f"{value:.3g}"))


def _ratio(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.2g}"


def _of_surveys(surveys: Sequence[SurveyRow]) -> Table:
    header = ["device", "points", "time", "spread", "laspy.read", "reads", "placed"]
    lines = [
        [
            one.device,
            f"{one.points:,}",
            f"{one.seconds:.1f} s",
            f"{one.spread:.0%}",
            f"{one.read_seconds:.1f} s",
            f"{one.seconds / one.read_seconds:.1f}",
            f"{one.placed} of {one.stations}",
            f"{one.error * 1e3:.2f} mm",
            f"{one.compile_seconds:.1f} s",
        ]
        for one in surveys
    ]
    title = "A simulated building, from LAZ files to poses and a report"
    return Table(title, [[*header, "largest error", "compiling"], *lines])
