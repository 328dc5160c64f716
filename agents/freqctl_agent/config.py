"""Reads the config file, keeping line numbers. A typo or a bad value stops the agent's start."""

import difflib
import math
import re
import textwrap
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from freqctl_agent.errors import ConfigError
from freqctl_agent.options import GROUP, OPTS

DEFAULT_PATH = Path("/etc/freqctl/freqctl-agent.conf")

_OPTS = {opt.name: opt for opt in OPTS}
_SECTION = re.compile(r"\[\s*(.*?)\s*\]")
_ASSIGNMENT = re.compile(r"([\w-]+)\s*[=:]\s*(.*)")


@dataclass(frozen=True)
class Config:
    file: Path
    values: dict[str, Any] = field(default_factory=dict)
    lines: dict[str, int] = field(default_factory=dict)

    def __getitem__(self, option: str) -> Any:
        return self.values.get(option, _OPTS[option].default)

    def path(self, option: str) -> Path:
        """A relative path starts from the config file's folder."""
        return self.file.absolute().parent / str(self[option])

    def error(self, option: str, problem: str) -> ConfigError:
        line = f":{self.lines[option]}" if option in self.lines else ""
        return ConfigError(f"{self.file}{line}: [{GROUP}] {option}: {problem}")


def load(file: Path | None, only: Collection[str] = ()) -> Config:
    """Read `file`, or the default one if that exists.

    With `only`, faults in the other options are passed over: a typo must not keep a cap in place.
    """
    config = Config(file or DEFAULT_PATH)
    if file is None and not DEFAULT_PATH.exists():
        return config
    for number, option, text in _assignments(config.file, is_strict=not only):
        if only and option not in only:
            continue
        earlier = config.lines.get(option)
        config.lines[option] = number
        if option not in _OPTS:
            close = difflib.get_close_matches(option.lower(), _OPTS, n=1)
            raise config.error(option, "unknown option" + "".join(f"; try {c}" for c in close))
        if earlier:
            raise config.error(option, f"set on line {earlier} as well; keep one")
        if text:
            config.values[option] = _convert(config, option, text)
    return config


def read_text(path: Path, *, is_strict: bool = True) -> str:
    """The text of a file that a person wrote."""
    try:
        content = path.read_bytes()
        text = content.decode("utf-8-sig", "strict" if is_strict else "surrogateescape")
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}:{line}: not UTF-8 text; save the file as UTF-8") from error
    if "\0" in text:
        raise ConfigError(f"{path}: not UTF-8 text; save the file as UTF-8")
    return text


def _assignments(path: Path, *, is_strict: bool) -> Iterator[tuple[int, str, str]]:
    has_section = False
    lines = re.split(r"\r\n?|\n", read_text(path, is_strict=is_strict))
    for number, raw in enumerate(lines, start=1):
        line, fault = raw.strip(), None
        if not line or line[0] in "#;":
            continue
        if section := _SECTION.fullmatch(line):
            has_section = True
            if section[1].lower() != GROUP:
                fault = f"unknown section {line}; the agent's options go under [{GROUP}]"
        elif not (assignment := _ASSIGNMENT.fullmatch(line)):
            fault = "expected `option = value` on one line"  # not quoted: it may be a token
        elif has_section or not is_strict:
            yield number, assignment[1], _unquoted(assignment[2])
        else:
            fault = f"put the line [{GROUP}] before the first option"
        if fault and is_strict:
            raise ConfigError(f"{path}:{number}: {fault}")


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'" else text


def _convert(config: Config, option: str, text: str) -> Any:
    if re.search(r"\s[#;]", text):
        raise config.error(option, "put the comment on a line of its own")
    try:
        value = _OPTS[option].type(text)
    except ValueError as error:
        raise config.error(option, str(error)) from error
    if isinstance(value, float) and not math.isfinite(value):
        raise config.error(option, "must be a finite number")
    return value


def print_sample() -> None:
    """A config file that explains every option."""
    print(f"# freqctl-agent reads {DEFAULT_PATH}. The values shown are the defaults.")
    print("# A relative path starts from this file's folder.")
    print(f"\n[{GROUP}]")
    for opt in OPTS:
        choices = getattr(opt.type, "choices", None) or {}
        lines = textwrap.wrap(opt.help or "", 78, break_on_hyphens=False)
        lines += [f"  {choice}: {meaning}" for choice, meaning in choices.items()]
        print("".join(f"\n# {line}" for line in lines))
        print(f"#{opt.name} = {_as_text(opt.sample_default or opt.default)}".rstrip())


def _as_text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else str(value or "")
