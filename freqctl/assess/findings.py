"""What an assessment rests on, gathered as it is made, and words to say it in."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from freqctl.signals.readers.hints import listed


@dataclass(kw_only=True)
class Findings:
    assumed: dict[str, str] = field(default_factory=dict)  # by topic
    missing: list[str] = field(default_factory=list)  # from the data, and what stands in for it
    rough: list[str] = field(default_factory=list)  # what makes the figure itself doubtful
    power_doubt: float = 0.0  # how far the hosts' watts may be off, as a share
    metered_kw: tuple[float, float] | None = None  # the mean as read, and by the curves
    use_is_guessed: bool = False

    def lacks(self, sentence: str, *, is_rough: bool) -> None:
        (self.rough if is_rough else self.missing).append(sentence)


def counted(number: float, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,.0f} {noun}s"


def such_as(names: Collection[str], noun: str) -> str:
    """`12 hosts ('a', 'b', 'c' and 9 more)`."""
    return f"{counted(len(names), noun)} ({listed(sorted(names), most=3)})"


def duration(seconds: float) -> str:
    for unit, size in (("day", 86_400), ("hour", 3600), ("minute", 60)):
        if seconds >= 2 * size:
            return counted(round(seconds / size), unit)
    return f"{seconds:.0f} s"


def span(values: Sequence[float], style: str = ",.0f") -> str:
    least, most = format(min(values), style), format(max(values), style)
    return least if least == most else f"{least} to {most}"
