"""The four kinds of chart that reports use."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from markupsafe import Markup

from freqctl.simulator.report import svg
from freqctl.simulator.report.svg import BOTTOM, LEFT, RIGHT, TOP, Scale, element, short

Data = Mapping[str, Sequence[float]]  # each series by its name

# Okabe and Ito's colours, which colour-blind readers can tell apart, then some of Tol's.
_PALETTE = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00"),
    *("#7a68c8", "#999933", "#b0456f", "#44aa99", "#aa4499", "#777777"),
)
_FIXED_COLOURS = {
    "bfd": "#8a919c",
    "bcf": "#e69f00",
    "bcffs": "#0072b2",
    "leastcost": "#009e73",
    "recorded": "#cc79a7",
    "IT energy": "#5b6bb5",
    "cooling": "#88ccee",
    "migrations": "#ddcc77",
    "revenue lost": "#cc6677",
    "carbon": "#8a919c",
    "energy cost saved": "#5b6bb5",
    "net saving": "#44aa99",
}
_RAMP = ((239, 246, 252), (158, 202, 225), (49, 130, 189), (8, 48, 107))
_EMPTY_CELL = "#f8f9fa"  # on a dark page too, so that darker always means more
_MOST_POINTS = 400
_DIGIT_WIDTH = 6.2  # in a bar's label
_MOST_LABELLED_COLUMNS = 12
_NAME_LETTERS = 14


@dataclass(frozen=True)
class Figure:
    title: str
    svg: Markup
    legend: Mapping[str, str] = field(default_factory=dict)  # name -> colour
    note: str = ""


def colours(names: Iterable[str]) -> dict[str, str]:
    """Planners and the parts of a cost keep their colours from chart to chart."""
    names = list(names)
    taken = {_FIXED_COLOURS[name] for name in names if name in _FIXED_COLOURS}
    free = [colour for colour in _PALETTE if colour not in taken]
    others = [name for name in names if name not in _FIXED_COLOURS]
    chosen = _FIXED_COLOURS | {name: free[n % len(free)] for n, name in enumerate(others)}
    return {name: chosen[name] for name in names}


def bars(
    title: str, groups: Sequence[str], series: Data, unit: str, x_label: str = "", note: str = ""
) -> Figure:
    """One bar for each series, in each group."""
    y, ticks = svg.rounded_scale((v for values in series.values() for v in values), BOTTOM, TOP)
    band = (RIGHT - LEFT) / len(groups)
    width = min(44.0, band * 0.84 / len(series))
    centres = [LEFT + band * (n + 0.5) for n in range(len(groups))]
    labels = list(zip(centres, groups, strict=True))[:: math.ceil(36 / band)]
    marks = svg.y_axis(ticks, unit) + svg.x_axis(labels, x_label)
    legend = colours(series)
    longest = max(len(_bar_label(value)) for values in series.values() for value in values)
    labels_fit = longest * _DIGIT_WIDTH <= (width if len(series) > 1 else band)
    for n, (name, values) in enumerate(series.items()):
        for centre, group, value in zip(centres, groups, values, strict=True):
            x = centre + width * (n - len(series) / 2)
            top, height = min(y(value), y(0)), abs(y(value) - y(0))
            hint = f"{name}, {group}: {value:,.2f} {unit}"
            marks.append(svg.box(x + 1, top, max(1, width - 2), height, legend[name], hint))
            if labels_fit:
                marks.append(svg.text(x + width / 2, top - 4, _bar_label(value), style="value"))
    return Figure(title, svg.canvas(title, marks), legend, note)


def _bar_label(value: float) -> str:
    """Short enough for a narrow bar, without making 0 of a few cents."""
    if 1e4 <= abs(value) < 1e5:
        return f"{value / 1e3:.0f}k"
    places = 0 if abs(value) >= 10 else 1 if abs(value) >= 1 else 2
    return short(round(value, places))


def stacks(title: str, rows: Sequence[str], parts: Data, unit: str, note: str = "") -> Figure:
    """One horizontal bar for each row, made of `parts`. Negative parts go to the left."""
    columns = list(zip(*parts.values(), strict=True))
    reach = [sum(pick(0.0, v) for v in column) for column in columns for pick in (min, max)]
    x, ticks = svg.rounded_scale(reach, LEFT + 46, RIGHT - 30)
    pitch = max(30.0, min(62.0, (BOTTOM - 8) / len(rows)))
    bottom = 8 + pitch * len(rows)
    marks = [element("line", x1=at, x2=at, y1=8, y2=bottom, class_="grid") for at, _ in ticks]
    marks += svg.x_axis(ticks, unit, bottom)
    legend = colours(parts)
    for n, (row, column) in enumerate(zip(rows, columns, strict=True)):
        middle, low, high = 8 + pitch * (n + 0.5), 0.0, 0.0
        for name, value in zip(parts, column, strict=True):
            start = high if value >= 0 else low
            low, high = min(low, start + value), max(high, start + value)
            left, right = sorted((x(start), x(start + value)))
            hint = f"{row}, {name}: {value:,.2f} {unit}"
            top = middle - pitch * 0.3
            marks.append(svg.box(left, top, right - left, pitch * 0.6, legend[name], hint))
        label = row if len(row) <= _NAME_LETTERS else f"{row[: _NAME_LETTERS - 1]}…"
        marks.append(svg.text(x.start - 8, middle + 4, label, "end"))
        marks.append(svg.text(x(high) + 5, middle + 4, short(sum(column)), "start", "value"))
    return Figure(title, svg.canvas(title, marks, bottom + 44), legend, note)


def lines(
    title: str, xs: Sequence[float], series: Data, unit: str, x_label: str, note: str = ""
) -> Figure:
    """A line for each series, through a handful of marked points."""
    x, x_ticks = svg.rounded_scale(xs, LEFT, RIGHT)
    return _lines(title, xs, series, unit, x, svg.x_axis(x_ticks, x_label), note, marked=True)


def timeline(
    title: str, times_s: Sequence[float], series: Data, unit: str, note: str = ""
) -> Figure:
    """A line for each series over time. A long run is drawn as the means of equal stretches."""
    stride = math.ceil(len(times_s) / _MOST_POINTS)

    def means(values: Sequence[float]) -> list[float]:
        stretches = (values[n : n + stride] for n in range(0, len(values), stride))
        return [sum(stretch) / len(stretch) for stretch in stretches]

    x = Scale(times_s[0], times_s[-1], LEFT, RIGHT)
    axis = svg.x_axis(svg.time_ticks(x), "UTC")
    series = {name: means(values) for name, values in series.items()}
    if stride > 1:
        note = f"{note} Each point is the mean of {stride} hours.".strip()
    return _lines(title, means(times_s), series, unit, x, axis, note, marked=len(times_s) < 4)


def _lines(
    title: str,
    xs: Sequence[float],
    series: Data,
    unit: str,
    x: Scale,
    x_axis: list[Markup],
    note: str,
    marked: bool,
) -> Figure:
    y, ticks = svg.rounded_scale((v for values in series.values() for v in values), BOTTOM, TOP)
    marks = svg.y_axis(ticks, unit) + x_axis
    legend = colours(series)
    drawn: list[str] = []
    for name, values in series.items():
        points = list(zip(xs, values, strict=True))
        path = " ".join(f"{x(at):.1f},{y(value):.1f}" for at, value in points)
        style = "line again" if path in drawn else "line"  # dashed, so that the first shows too
        drawn.append(path)
        hint = element("title", name)
        marks.append(element("polyline", hint, points=path, stroke=legend[name], class_=style))
        for at, value in points if marked else ():
            hint = element("title", f"{name}: {value:,.2f} {unit}")
            marks.append(element("circle", hint, cx=x(at), cy=y(value), r=3, fill=legend[name]))
    return Figure(title, svg.canvas(title, marks), legend, note)


@dataclass(frozen=True, kw_only=True)
class Grid:
    """`values[row][column]`, with the first row at the bottom. None is an empty cell."""

    columns: Sequence[str]
    rows: Sequence[str]
    values: Sequence[Sequence[float | None]]
    x_label: str
    y_label: str


def heatmap(
    title: str,
    grid: Grid,
    unit: str,
    logarithmic: bool = False,
    note: str = "",
    style: str = ",.0f",
) -> Figure:
    rank = math.log10 if logarithmic else float
    known = [value for row in grid.values for value in row if value is not None] or [1.0]
    depth = Scale(rank(min(known)), rank(max(known)), 0.08, 1)
    width, height = (RIGHT - LEFT) / len(grid.columns), (BOTTOM - TOP) / len(grid.rows)
    x_ticks = [(LEFT + width * (n + 0.5), name) for n, name in enumerate(grid.columns)]
    y_ticks = [(BOTTOM - height * (n + 0.5), name) for n, name in enumerate(grid.rows)]
    labelled = len(x_ticks) <= _MOST_LABELLED_COLUMNS and height >= 14
    marks = svg.y_axis(y_ticks[:: math.ceil(16 / height)], grid.y_label, grid=False)
    marks += svg.x_axis(x_ticks[:: math.ceil(36 / width)], grid.x_label)
    for (y, row), values in zip(y_ticks, grid.values, strict=True):
        for (x, column), value in zip(x_ticks, values, strict=True):
            cell = (x - width / 2 + 0.5, y - height / 2 + 0.5, width - 1, height - 1)
            if value is None:
                marks.append(svg.box(*cell, _EMPTY_CELL, f"{column}, {row}: none"))
                continue
            share = depth(rank(value))
            marks.append(svg.box(*cell, _shade(share), f"{column}, {row}: {value:,g} {unit}"))
            if labelled:
                ink = "cell dark" if share > 0.55 else "cell"
                marks.append(svg.text(x, y + 4, format(value, style), style=ink))
    least, most = min(known), max(known)
    legend = {
        f"from {least:{style}}": _shade(depth(rank(least))),
        f"to {most:{style}} {unit}": _shade(depth(rank(most))),
    }
    return Figure(title, svg.canvas(title, marks), legend, note)


def _shade(share: float) -> str:
    position = share * (len(_RAMP) - 1)
    n = min(int(position), len(_RAMP) - 2)
    pairs = zip(_RAMP[n], _RAMP[n + 1], strict=True)
    return "#" + "".join(f"{round(low + (high - low) * (position - n)):02x}" for low, high in pairs)
