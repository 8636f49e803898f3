"""The plot of a paper's experiment."""

import numpy as np

from cloudreg.report import colours, drawing
from cloudreg.simulation.papers.findings import Findings


def plot(findings: Findings) -> bytes:
    count = len(findings.panels)
    size = (7.5, 4.0) if count == 1 else (4.6, 3.3)
    figure, axes = drawing.grid(count, 2 if count == 4 else count, size)
    figure.suptitle(findings.title)
    for own, panel in zip(axes, findings.panels):
        for index, (name, values) in enumerate(panel.series.items()):
            places = np.arange(len(values)) + 0.12 * (index - (len(panel.series) - 1) / 2)
            colour = colours.css(index)
            own.plot(places, values, "o", color=colour, label=name)
            if name in panel.printed:
                own.plot(places, panel.printed[name], "_", color=colour, markersize=16, mew=2)
        if panel.printed:
            own.plot([], [], "_", color="grey", markersize=16, mew=2, label="printed")
        if panel.bound:
            own.axhline(panel.bound, color="grey", linestyle="--", label="printed bound")
        own.set(yscale="log", ylabel=panel.unit, xlim=(-0.5, len(panel.places) - 0.5))
        own.set_title(panel.title, fontsize="medium")
        own.set_xticks(range(len(panel.places)), panel.places)
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=5, frameon=False)
    return drawing.png(figure)
