"""The plot of `cloudreg bench`."""

from collections.abc import Sequence

from cloudreg.report import colours, drawing
from cloudreg.timing.suite import Row


def plot(rows: Sequence[Row]) -> bytes:
    tasks = list(dict.fromkeys(row.task for row in rows))
    series = list(dict.fromkeys((row.device, row.dtype) for row in rows))
    figure, axes = drawing.grid(len(tasks), min(len(tasks), 3), (4.0, 2.9))
    for own, task in zip(axes, tasks):
        for index, (device, dtype) in enumerate(series):
            chosen = [r for r in rows if (r.task, r.device, r.dtype) == (task, device, dtype)]
            batches, colour = [r.batch for r in chosen], colours.css(index)
            own.plot(
                batches,
                [r.per_second for r in chosen],
                "o-",
                color=colour,
                label=f"{device}, {dtype}",
            )
            if device == series[0][0]:
                speeds = [r.numpy_per_second for r in chosen]
                own.plot(batches, speeds, "x:", color=colour, label=f"NumPy, {dtype}")
        own.set(xscale="log", yscale="log", xlabel="batch", ylabel="problems a second")
        own.set_title(f"{task}, {chosen[0].points} points")
    figure.legend(
        *axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=2 * min(len(tasks), 2),
    )
    return drawing.png(figure)
