"""The plot of `cloudreg bench`."""

from collections.abc import Sequence
from typing import Any

from cloudreg.report import colours, drawing
from cloudreg.timing.suite import Row, SurveyRow


def plot(rows: Sequence[Row], surveys: Sequence[SurveyRow]) -> bytes:
    first = {row.task: (row.points, row.wrong) for row in reversed(rows)}
    usual = [row for row in rows if (row.points, row.wrong) == first[row.task]]
    tasks = list(dict.fromkeys(row.task for row in usual))
    panels = len(tasks) + bool(surveys)
    figure, axes = drawing.grid(panels, min(panels, 3), (4.0, 2.9))
    for own, task in zip(axes, tasks):
        _speeds(own, [row for row in usual if row.task == task])
    if tasks:
        labels = axes[0].get_legend_handles_labels()
        figure.legend(*labels, loc="outside lower center", ncols=min(2 * panels - 1, 5))
    if surveys:
        seconds = {"laspy.read": surveys[0].read_seconds} | {x.device: x.seconds for x in surveys}
        bars = axes[panels - 1].barh(
            list(seconds), list(seconds.values()), 0.5, color=colours.css(0)
        )
        axes[panels - 1].bar_label(bars, fmt=" %.1f")
        title, longest = f"survey, {surveys[0].stations} stations", max(seconds.values())
        axes[panels - 1].set(xlabel="seconds", title=title, xlim=(0, 1.2 * longest))
    return drawing.png(figure)


def _speeds(axes: Any, rows: Sequence[Row]) -> None:
    """Ours, and in the same colour the fastest of NumPy and the peers on that device."""
    for index, series in enumerate(dict.fromkeys((row.device, row.dtype) for row in rows)):
        own = [row for row in rows if (row.device, row.dtype) == series]
        batches, style = [row.batch for row in own], {"color": colours.css(index)}
        axes.plot(batches, [row.per_second for row in own], "o-", **style, label=", ".join(series))
        axes.plot(batches, [*map(_fastest_other, own)], "x:", **style)
    axes.plot([], "x:", color="grey", label="the best peer, or NumPy")
    wrong = f", {rows[0].wrong:.0%} wrong" * bool(rows[0].wrong)
    axes.set(xscale="log", yscale="log", xlabel="batch", ylabel="problems a second")
    axes.set_title(f"{rows[0].task}, {rows[0].points} points{wrong}")


def _fastest_other(row: Row) -> float:
    solving = (peer.per_second for peer in row.peers.values() if peer.error is not None)
    return max([row.numpy_per_second, *solving])
