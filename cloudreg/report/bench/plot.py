"""The plot of `cloudreg bench`."""

from collections.abc import Sequence

from cloudreg.report import colours, drawing
from cloudreg.timing.suite import Row, SurveyRow


def plot(rows: Sequence[Row], surveys: Sequence[SurveyRow]) -> bytes:
    tasks = list(dict.fromkeys(row.task for row in rows))
    series = list(dict.fromkeys((row.device, row.dtype) for row in rows))
    panels = len(tasks) + bool(surveys)
    figure, axes = drawing.grid(panels, min(panels, 3), (4.0, 2.9))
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
    if tasks:
        labels = axes[0].get_legend_handles_labels()
        figure.legend(*labels, loc="outside lower center", ncols=2 * min(panels, 2))
    if surveys:
        seconds = {"laspy.read": surveys[0].read_seconds} | {x.device: x.seconds for x in surveys}
        bars = axes[panels - 1].barh(
            list(seconds), list(seconds.values()), 0.5, color=colours.css(0)
        )
        axes[panels - 1].bar_label(bars, fmt=" %.1f")
        title, longest = f"survey, {surveys[0].stations} stations", max(seconds.values())
        axes[panels - 1].set(xlabel="seconds", title=title, xlim=(0, 1.2 * longest))
    return drawing.png(figure)
