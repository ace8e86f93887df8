"""Plots of the runs of a campaign or a study."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_ma.campaign.campaign import Campaign, loop_of
from pyomo_ma.campaign.storage.table import column, label_in
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.plots import drawing
from pyomo_ma.plots.drawing import BLUE, GREY, RED, REFERENCE, TEXT, shortened
from pyomo_ma.plots.limits import (
    beyond_limits,
    draw_limit,
    estimated_noise,
    lacks_noise,
    limited_values,
    watched_limits,
    with_estimated_noise,
)
from pyomo_ma.studies import table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_QUANTITIES = 8  # limits of a campaign that get a panel each
_MOST_LIMIT_PANELS = 3  # the same for a study, which has a column of panels for each case
_MOST_PAIRED_INPUTS = 4
_MARKERS: dict[str, tuple[str, dict[str, Any]]] = {
    "past": ("past data", {"marker": "s", "markersize": 3.5, "color": GREY, "linestyle": ""}),
    "probe": (
        "probe",
        {"marker": "o", "markersize": 3.5, "color": GREY, "fillstyle": "none", "linestyle": ""},
    ),
    "operate": ("operating point", {"marker": "o", "markersize": 4, "color": BLUE, "linewidth": 1.4}),
}
_FAILED: dict[str, Any] = {"marker": "x", "color": RED, "linestyle": ""}


def convergence(source: Any, optimum: float | None = None, *, band: Sequence[float] = (10, 90)) -> Figure:
    """The objective and the limits against plant runs.

    A campaign's runs are drawn at their `trial` numbers, so a part of the history will do. Each limited quantity is
    drawn as itself, with its bound and a band of two standard deviations of noise. The idle bounds of Vars are left
    out. More than eight limits share one panel, each divided by its own largest size, and the five that come highest
    are named. For a study, more than three do, and the panel shows the largest at each run.

    Args:
        source: A campaign, its history, or the DataFrame of a study. Noise-free values are drawn where the
            plant was simulated, and measured ones otherwise.
        optimum: The plant's optimal objective. A study knows its cases'.
        band: For a study, the percentiles over the seeds to shade around the median.
    """
    if len(band) != 2 or not 0 <= band[0] <= band[1] <= 100:
        raise ValueError(f"band must be two percentiles in rising order, such as (10, 90), not {band!r}.")
    if table.is_study(source):
        return _study_convergence(source, optimum, band)
    history = history_of(source)
    if isinstance(source, Campaign) and lacks_noise(history):
        with loop_of(source).locked():
            history = with_estimated_noise(history, estimated_noise(loop_of(source)))
    simulated = "start_objective" in history.attrs
    prefix, runs = "true_" if simulated else "", _values(history, "trial")
    limits = [name for name in watched_limits(history) if f"{prefix}excess[{name}]" in history]
    panels = 1 + (len(limits) if len(limits) <= _MOST_QUANTITIES else 1)
    figure = drawing.new_figure(8, 3.6 + 1.8 * (panels - 1))
    top, *lower = figure.subplots(panels, sharex=True, squeeze=False, height_ratios=_ratios(panels))[:, 0]

    entries = _draw_runs(top, history, runs, _values(history, f"{prefix}objective"))
    if (failed := _flags(history, "failed")).any():
        at_bottom = top.get_xaxis_transform()
        entries.append(
            (*top.plot(runs[failed], np.full(failed.sum(), 0.03), transform=at_bottom, **_FAILED), "failed")
        )
    if optimum is None and "true_optimum" in history:
        entries.append((*top.plot(runs, history["true_optimum"], **REFERENCE), "plant optimum"))
    if optimum is not None:
        entries.append((top.axhline(optimum, **REFERENCE), "plant optimum"))
    name = shortened(label_in(history, history.attrs["objective"]), 44)
    drawing.style(top, y=f"{name}\n({'without noise' if simulated else 'measured'})")
    if len(limits) > _MOST_QUANTITIES:
        _draw_many_limits(
            lower[0], runs, {name: _values(history, f"{prefix}excess[{name}]") for name in limits}
        )
        _style_limits(lower, limits)
    else:
        drawn: dict[str, Any] = {}
        for axes, name in zip(lower, limits):
            _draw_runs(axes, history, runs, limited_values(history, name, prefix), mark_broken=False)
            drawn |= draw_limit(axes, history, name, prefix)
        entries += [(handle, label) for label, handle in drawn.items()]
    drawing.count_runs([top, *lower][-1])
    drawing.legend(figure, entries, loc="outside upper center", ncols=5)
    figure.align_ylabels()
    return figure


def path(source: Any, inputs: Sequence[str] | None = None) -> Figure:
    """The way through the input space of a campaign or its history.

    Two to four inputs are drawn in pairs. Otherwise each is drawn against plant runs, as a share of its range.

    Args:
        inputs: The names of those to draw. By default all.
    """
    history = history_of(source)
    known = history.attrs["inputs"]
    names = list(known) if inputs is None else [inputs] if isinstance(inputs, str) else list(inputs)
    if not names or any(name not in known for name in names):
        raise ValueError(f"inputs must name some of {', '.join(known)}, not {inputs!r}.")
    bounds = dict(zip(known, zip(history.attrs["low"], history.attrs["high"])))
    if not 2 <= len(names) <= _MOST_PAIRED_INPUTS:
        return _inputs_by_run(history, {name: bounds[name] for name in names})

    size = len(names) - 1
    figure = drawing.new_figure(max(6.5, 2.7 * size), max(5.0, 2.4 * size))
    grid = figure.subplots(size, size, sharex="col", sharey="row", squeeze=False)
    failed = _flags(history, "failed")
    operating = np.flatnonzero((column(history, "kind") == "operate").to_numpy(dtype=bool) & ~failed)
    for (i, j), axes in np.ndenumerate(grid):
        if j > i:
            axes.remove()
            continue
        across, up = names[j], names[i + 1]
        x, y = history[across].to_numpy(dtype=float), history[up].to_numpy(dtype=float)
        entries = _draw_runs(axes, history, x, y)
        if failed.any():
            entries.append((*axes.plot(x[failed], y[failed], **_FAILED), "failed"))
        for k, marker, label in zip(operating[[0, -1]] if len(operating) else [], "s*", ("first", "last")):
            entries.append(
                (*axes.plot(x[k], y[k], marker, color="black", ms=11 if marker == "*" else 6), label)
            )
        drawing.style(
            axes,
            shortened(label_in(history, across), 32) * (i == size - 1),
            shortened(label_in(history, up), 32) * (j == 0),
        )
    drawing.legend(figure, entries, loc="outside upper center", ncols=5)
    figure.align_ylabels()
    return figure


def history_of(source: Any) -> pd.DataFrame:
    if table.is_study(source):
        raise ValueError("This plot shows one campaign, not a study. Give a Campaign or its history.")
    history = source if isinstance(source, pd.DataFrame) else getattr(source, "history", None)
    if not isinstance(history, pd.DataFrame) or "limits" not in history.attrs:
        raise ValueError(
            "Give a Campaign or its history. A history read back from CSV has lost its `attrs`, "
            "which say what its columns are: reopen it with Campaign(model, store=...)."
        )
    return history


def _values(history: pd.DataFrame, name: str) -> Array:
    return column(history, name).to_numpy(dtype=float)


def _flags(history: pd.DataFrame, name: str) -> Array:
    return column(history, name).to_numpy(dtype=bool)


def _draw_runs(
    axes: Any, history: pd.DataFrame, x: Array, y: Array, mark_broken: bool = True
) -> list[tuple[Any, str]]:
    """Runs by their kind. Returns the legend's entries."""
    entries, kinds, measured = [], column(history, "kind").to_numpy(), ~_flags(history, "failed")
    for kind, (label, marker) in _MARKERS.items():
        if (chosen := (kinds == kind) & measured).any():
            entries.append((*axes.plot(x[chosen], y[chosen], **marker), label))
    simulated = "start_objective" in history.attrs
    broken = _flags(history, "violation") if simulated else beyond_limits(history)
    if mark_broken and broken.any():
        label = "violates a limit" if simulated else "measured beyond a limit"
        entries.append((*axes.plot(x[broken], y[broken], **drawing.RINGED), label))
    return entries


def _limit_panels(limits: Any) -> int:
    return len(limits) if len(limits) <= _MOST_LIMIT_PANELS else 1


def _ratios(panels: int) -> list[float]:
    return [1.8] + [1.0] * (panels - 1)


def _size(values: Any) -> float:
    return float(np.nanmax(np.abs(values), initial=0.0)) or 1.0


def _draw_many_limits(axes: Any, runs: Array, excesses: Mapping[str, Array]) -> None:
    """All in one panel, each relative to its own largest size. The five that come highest are named."""
    scaled = {name: values / _size(values) for name, values in excesses.items()}
    ranked = sorted(scaled, key=lambda name: -np.nanmax(scaled[name], initial=-np.inf))
    for name in ranked[5:]:
        axes.plot(runs, scaled[name], color=GREY, linewidth=0.5, alpha=0.5)
    entries = [
        (*axes.plot(runs, scaled[name], ".-", color=f"C{k + 1}", markersize=3), shortened(name, 28))
        for k, name in enumerate(ranked[:5])
    ]
    drawing.legend(axes, entries, loc="center left", bbox_to_anchor=(1, 0.5))


def _style_limits(panels: Sequence[Any], limits: Sequence[str]) -> None:
    many = len(limits) > _MOST_LIMIT_PANELS
    for axes, name in zip(panels, [f"{len(limits)} limits, scaled"] if many else limits):
        axes.axhline(0, **REFERENCE)
        drawing.style(axes, y="excess")
        axes.set_title(f"{shortened(name, 50)} (met below the dashed line)", size="small", loc="left", **TEXT)


def _inputs_by_run(history: pd.DataFrame, bounds: Mapping[str, tuple[float, float]]) -> Figure:
    runs, names = _values(history, "trial"), [shortened(name) for name in bounds]
    shares = np.array(
        [
            (history[name].to_numpy(dtype=float) - low) / (high - low or 1.0)
            for name, (low, high) in bounds.items()
        ]
    )
    as_lines = len(names) <= 10 or not len(runs)
    figure = drawing.new_figure(8, 4.2 if as_lines else 1.2 + 0.17 * len(names))
    axes = figure.subplots()
    if as_lines:
        lines = [
            axes.plot(runs, share, marker=".", **drawing.line_style(k))[0] for k, share in enumerate(shares)
        ]
        drawing.style(axes, y="share of the input's range")
        drawing.legend(figure, list(zip(lines, names))[:10], loc="outside right center")
    else:
        first, last = runs.min(), runs.max()
        spread = np.full((len(names), int(last - first) + 1), np.nan)  # a withdrawn run leaves a hole
        spread[:, (runs - first).astype(int)] = shares
        extent = (first - 0.5, last + 0.5, len(names) - 0.5, -0.5)
        image = axes.imshow(spread, aspect="auto", extent=extent, vmin=0, vmax=1, interpolation="nearest")
        axes.set_yticks(range(len(names)), names, size="small", **TEXT)
        figure.colorbar(image, label="share of the input's range", aspect=40)
    drawing.count_runs(axes)
    return figure


def _study_convergence(study: pd.DataFrame, optimum: float | None, band: Sequence[float]) -> Figure:
    """One column of panels per case."""
    if not table.has_traces(study):
        raise ValueError("This table has no values per run. Pass the DataFrame as `study` returned it.")
    study = study.reset_index(drop=True)
    labels = table.labels(study)
    study = study.assign(label=labels)[table.succeeded(study)]
    if study.empty:
        raise ValueError("No campaign of this study ran to the end. Its `error` column says why.")
    cases = list(study.groupby("case", sort=False))
    styles = {label: drawing.line_style(k) for k, label in enumerate(labels.unique())}
    # Wrapped and not shortened, since labels often differ in one setting in their middle.
    names = {label: textwrap.wrap(shortened(label, 300), 50) or [""] for label in study["label"].unique()}
    panels = 1 + max(_limit_panels(excesses) for excesses in study["excesses"])
    height = max(3.6 + 1.8 * (panels - 1), 0.21 * (sum(map(len, names.values())) + 1))
    widest = max(len(line) for lines in names.values() for line in lines)
    figure = drawing.new_figure(1.5 + 0.06 * max(widest, 13) + 5.5 * len(cases), height)
    grid = figure.subplots(panels, len(cases), sharex="col", squeeze=False, height_ratios=_ratios(panels))
    handles, reference = {}, []
    for (top, *lower), (case, rows) in zip(grid.T, cases):
        limits = list(rows["excesses"].iloc[0])
        sizes = {name: _size(np.concatenate([row[name] for row in rows["excesses"]])) for name in limits}
        for label, group in rows.groupby("label", sort=False):
            excesses = [np.array([row[name] for row in group["excesses"]]) for name in limits]
            if len(limits) > _MOST_LIMIT_PANELS:
                excesses = [np.max([values / sizes[name] for name, values in zip(limits, excesses)], axis=0)]
            for axes, values in zip([top, *lower], [np.array(list(group["objectives"])), *excesses]):
                handles[label] = _draw_band(axes, values, band, styles[label], min(0.2, 0.7 / len(styles)))
        best = rows["optimum"].iloc[0] if optimum is None else optimum
        optima = np.array([trace for trace in rows.get("optima", []) if len(trace) == max(rows["runs"])])
        if optimum is None and optima.size and np.ptp(optima) > 0:
            moving = top.plot(np.arange(1, optima.shape[1] + 1), np.median(optima, axis=0), **REFERENCE)
            reference = [(*moving, "plant optimum")]
        elif np.isfinite(best):
            reference = [(top.axhline(best, **REFERENCE), "plant optimum")]
        drawing.style(top, y=f"{shortened(rows['objective_name'].iloc[0], 36)}\n(without noise)")
        top.set_title(
            f"{shortened(case)}: median, percentiles {band[0]:g} to {band[1]:g}", size="medium", **TEXT
        )
        used = _limit_panels(limits)
        _style_limits(
            lower[:used], limits if used == len(limits) else [f"largest of {len(limits)} limits, scaled"]
        )
        for axes in lower[used:]:
            axes.remove()
        drawing.count_runs([top, *lower][used])
        [top, *lower][used].tick_params(labelbottom=True)
    entries = [(handles[label], "\n".join(lines)) for label, lines in names.items()]
    drawing.legend(figure, entries + reference, loc="outside right center")
    return figure


def _draw_band(
    axes: Any, values: Array, band: Sequence[float], style: Mapping[str, Any], alpha: float
) -> Any:
    """`values` has one row per seed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a run that failed with every seed leaves a hole
        low, median, high = np.nanpercentile(values, [band[0], 50, band[1]], axis=0)
    runs = np.arange(1, len(median) + 1)
    axes.fill_between(runs, low, high, color=style["color"], alpha=alpha, linewidth=0)
    return axes.plot(runs, median, linewidth=1.4, **style)[0]
