"""A report's parts, and the page that they make."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib import metadata, resources

import jinja2

from freqctl.simulator.comparison import Table
from freqctl.simulator.report.charts import Figure


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    tables: Sequence[Table] = ()
    figures: Sequence[Figure] = ()
    facts: Mapping[str, str] = field(default_factory=dict)
    items: Sequence[str] = ()  # a list of sentences


@dataclass(frozen=True)
class Headline:
    label: str
    value: str
    detail: str
    colour: str


def render(
    title: str,
    lead: str,
    headlines: Sequence[Headline],
    sections: Sequence[Section],
    conclusion: str = "",
) -> str:
    source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Template(
        source, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    page: str = template.render(
        title=title,
        lead=lead,
        conclusion=conclusion,
        headlines=headlines,
        sections=sections,
        version=metadata.version("freqctl"),
    )
    return page
