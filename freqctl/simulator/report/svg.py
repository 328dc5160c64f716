"""What every chart is drawn with: elements, scales and axes."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from markupsafe import Markup, escape

from freqctl.signals.series import HOUR_S

WIDTH, HEIGHT = 560, 290
LEFT, RIGHT, TOP, BOTTOM = 58, WIDTH - 22, 28, HEIGHT - 44

Tick = tuple[float, str]  # where along the axis, in pixels, and its label

_TIME_STEPS_S = [60, 300, 900, *(hours * HOUR_S for hours in (1, 2, 3, 6, 12, 24, 48, 168, 336))]


def element(tag: str, *children: str, **attributes: str | float) -> Markup:
    """An SVG element. Children that are not `Markup` are escaped, so that a name stays text."""
    pairs = "".join(
        f' {name.rstrip("_").replace("_", "-")}="{_attribute(value)}"'
        for name, value in attributes.items()
    )
    return Markup(f"<{tag}{pairs}>{''.join(map(escape, children))}</{tag}>")


def _attribute(value: str | float) -> str:
    return escape(value) if isinstance(value, str) else f"{round(value, 2):g}"


def text(x: float, y: float, words: str, anchor: str = "middle", style: str = "tick") -> Markup:
    return element("text", words, x=x, y=y, text_anchor=anchor, class_=style)


def box(x: float, y: float, width: float, height: float, fill: str, hint: str) -> Markup:
    return element("rect", element("title", hint), x=x, y=y, width=width, height=height, fill=fill)


def canvas(title: str, marks: Iterable[Markup], height: float = HEIGHT) -> Markup:
    return element("svg", *marks, viewBox=f"0 0 {WIDTH} {height}", role="img", aria_label=title)


def short(value: float) -> str:
    """A number in at most five digits."""
    for size, suffix in ((1e9, "G"), (1e6, "M")):
        if abs(value) >= size:
            return f"{value / size:.3g}{suffix}"
    if abs(value) >= 1e5:
        return f"{value / 1e3:.0f}k"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, 9) + 0:.3g}"


@dataclass(frozen=True)
class Scale:
    """Maps `low`..`high` to the pixels `start`..`end`."""

    low: float
    high: float
    start: float
    end: float

    def __call__(self, value: float) -> float:
        share = (value - self.low) / (self.high - self.low) if self.high > self.low else 0.5
        return self.start + share * (self.end - self.start)


def rounded_scale(values: Iterable[float], start: float, end: float) -> tuple[Scale, list[Tick]]:
    """A scale that holds zero and `values`, and ends on round ticks."""
    held = [0.0, *(round(value, 9) for value in values)]
    low, high = min(held), max(held)
    if low == high:
        high = 1.0
    magnitude = 10 ** math.floor(math.log10((high - low) / 6))
    step = next(m * magnitude for m in (1, 2, 5, 10, 20) if (high - low) / (m * magnitude) < 6)
    if all(value == round(value) for value in held):  # there is no half a host
        step = max(1, step)
    first, last = math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9)
    scale = Scale(first * step, last * step, start, end)
    places = max(0, -math.floor(math.log10(step) + 1e-9))
    ticks = [n * step for n in range(first, last + 1)]
    spell = short if step >= 1e5 else f"{{:,.{places}f}}".format
    return scale, [(scale(tick), spell(tick) if tick else "0") for tick in ticks]


def time_ticks(scale: Scale) -> list[Tick]:
    """Ticks at round times, for a scale of Unix seconds."""
    least_s = (scale.high - scale.low) / 7
    days_s = math.ceil(least_s / (24 * HOUR_S)) * 24 * HOUR_S
    step_s = next((step for step in _TIME_STEPS_S if step >= least_s), days_s)
    ticks = []
    for n in range(math.ceil(scale.low / step_s), math.floor(scale.high / step_s) + 1):
        moment = datetime.fromtimestamp(n * step_s, UTC)
        label = f"{moment:%H:%M}" if moment.hour or moment.minute else f"{moment.day} {moment:%b}"
        ticks.append((scale(n * step_s), label))
    return ticks


def y_axis(ticks: Sequence[Tick], label: str, grid: bool = True) -> list[Markup]:
    marks = [text(4, 13, label, "start", "label")]
    for y, words in ticks:
        if grid:
            style = "zero" if words == "0" else "grid"
            marks.append(element("line", x1=LEFT, x2=RIGHT, y1=y, y2=y, class_=style))
        marks.append(text(LEFT - 8, y + 4, words, "end"))
    return marks


def x_axis(ticks: Sequence[Tick], label: str, y: float = BOTTOM) -> list[Markup]:
    marks = [text(x, y + 18, words) for x, words in ticks]
    return [*marks, text((LEFT + RIGHT) / 2, y + 38, label, style="label")]
