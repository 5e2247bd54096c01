"""What an adaptive batch and its rivals cost to reach a gradient norm."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from .labels import png

History = Sequence[Mapping[str, float]]

_RUNS = {"best constant": "C2", "best period": "0.3", "adaptive, marked where its batch grew": "C0"}
_COLUMNS = 3


def ratios(problems: Mapping[str, Mapping[str, float]], limit: int) -> bytes:
    """A row a problem, with a mark for each rival's ratio. One above `limit` is drawn there."""
    figure = Figure((8.5, 0.3 * len(problems) + 1.6), dpi=90, layout="constrained")
    axes, rivals = figure.add_subplot(), next(iter(problems.values()))
    for number, (name, marker) in enumerate(zip(rivals, "osD", strict=True)):
        values = [min(each[name], limit) for each in problems.values()]
        heights = [row + 0.15 * (number - 1) for row in range(len(problems))]
        axes.plot(values, heights, marker, label=name)
    axes.axvline(1, color="0.3", linewidth=1)
    axes.set_xscale("log")
    axes.set_xticks([0.5, 1, 2, 4, limit], ["0.5", "1", "2", "4", f"{limit} or more"])
    axes.set_yticks(range(len(problems)), list(problems))
    axes.set(xlabel="cost to the target, over the best period's", ylim=(len(problems) - 0.5, -0.5))
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper right", ncols=len(rivals))
    return png(figure)


def curves(problems: Sequence[tuple[str, float, Sequence[History]]]) -> bytes:
    """A problem is a name, a target, and a history for each of `_RUNS`."""
    height = -(-len(problems) // _COLUMNS)
    figure = Figure((3.6 * _COLUMNS, 2.5 * height + 0.5), dpi=90, layout="constrained")
    legend = {}
    for number, (title, target, histories) in enumerate(problems, 1):
        axes = figure.add_subplot(height, _COLUMNS, number)
        for (name, color), history in zip(_RUNS.items(), histories, strict=True):
            cost, norm, size = (
                [row[key] for row in history] for key in ("cost", "grad_norm", "batch_size")
            )
            grown = [index for index in range(1, len(size)) if size[index] != size[index - 1]]
            style = "^-" if grown and name.startswith("adaptive") else "-"
            (legend[name],) = axes.loglog(cost, norm, style, color=color, lw=1.2, markevery=grown)
        axes.axhline(target, color="0.3", linestyle=":")
        axes.tick_params(which="minor", labelleft=False)
        axes.set(title=title, xlabel="cost", ylabel="gradient norm")
    figure.legend(legend.values(), legend.keys(), loc="outside upper right", ncols=len(legend))
    return png(figure)
