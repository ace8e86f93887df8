"""What the plots share. Matplotlib is imported on first use, and pyplot never."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}  # a name such as $x_1$ is no formula
BLUE, RED, GREY = "#1f77b4", "#d62728", "#9a9a9a"
REFERENCE: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1.0}
RINGED: dict[str, Any] = {"marker": "o", "markersize": 8, "color": RED, "fillstyle": "none", "linestyle": ""}
SECOND, HOUR = 1 / 86400, 1 / 24  # in Matplotlib's days


def new_figure(width: float, height: float) -> Figure:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def shortened(name: object, length: int = 40) -> str:
    """Both ends of a long name, which is where flowsheet names differ."""
    text = " ".join("".join(c if c.isprintable() else " " for c in str(name)).split())
    half = (length - 1) // 2
    return text if len(text) <= length else f"{text[:half]}\N{HORIZONTAL ELLIPSIS}{text[-half:]}"


def style(axes: Any, x: str = "", y: str = "") -> None:
    axes.set_xlabel(x, **TEXT)
    axes.set_ylabel(y, **TEXT)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25, linewidth=0.6)
    axes.set_axisbelow(True)


def count_runs(axes: Any) -> None:
    axes.set_xlabel("plant run")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)


def show_dates(axes: Any, columns: int, zone: Any, is_last: bool) -> None:
    """Label a panel's axis of dates. Only the last panel of each of the figure's `columns` shows the year and month."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    first, last = axes.dataLim.intervalx
    if 0 <= last - first < SECOND:  # Matplotlib would put a single date amid four years
        axes.set_xlim(first - HOUR, last + HOUR)
    axes.xaxis.set_major_locator(locator := AutoDateLocator(maxticks=8 // columns + 2))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=zone, show_offset=is_last))


def line_style(number: int) -> dict[str, Any]:
    """Forty lines that can be told apart."""
    return {"color": f"C{number % 10}", "linestyle": ("-", "--", "-.", ":")[number // 10 % 4]}


def legend(owner: Any, entries: Sequence[tuple[Any, str]], **options: Any) -> None:
    """The labels are set afterwards, because Matplotlib drops those that start with an underscore."""
    if not entries:
        return
    handles = [handle for handle, _ in entries]
    box = owner.legend(handles, ["x"] * len(entries), frameon=False, fontsize="small", **options)
    for text, (_, label) in zip(box.get_texts(), entries):
        text.set(text=label, **TEXT)
