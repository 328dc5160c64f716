"""`freqctl assess`."""

import argparse
import base64
import os
import re
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, closing
from dataclasses import fields
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from freqctl.cmd.commands import Subparsers, add_reader_options, bounded, utc_time
from freqctl.cmd.commands._simulation import progress_bar
from freqctl.errors import ConfigError, InputError
from freqctl.flags import add_config_option

if TYPE_CHECKING:
    from freqctl.assess.history import History
    from freqctl.assess.openstack import Listing
    from freqctl.assess.prometheus import Prometheus
    from freqctl.assess.settings import Settings

PASSWORD = "FREQCTL_PROMETHEUS_PASSWORD"
_DAYS, _DAYS_FROM_NOVA = 14, 7
_SAMPLE_PRICE = 0.25


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "assess",
        help="tell what freqctl would save, from Prometheus or Nova, with nothing installed",
        description="Replay a cloud's own history, and tell what freqctl would save in a year. "
        "It only reads. docs/assess.md says what it looks for.",
    )
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="where to write report.html, summary.json, freqctl.conf and scenario/",
    )
    add_config_option(parser, "options such as [limits] and each [site:NAME]", required=False)
    size = bounded(float, 0.001, 1_000_000)

    add = parser.add_argument_group("where the history is").add_argument
    add("--prometheus", metavar="URL", help="Prometheus, Thanos or Mimir")
    add("--os-cloud", metavar="NAME", help="an entry of clouds.yaml with the admin role")
    add("--sample", action="store_true", help="a generated cloud, which needs no server")
    add("--start", type=utc_time, metavar="TIME", help=f"default: {_DAYS} days before the end")
    add("--end", type=utc_time, metavar="TIME", help="default: the latest sample")
    add("--user", metavar="NAME", help=f"for basic auth; the password is asked, or ${PASSWORD}")
    add("--token-file", type=Path, metavar="FILE", help="holds a bearer token")
    add("--tenant", metavar="ID", help="of Mimir or Thanos")
    add("--header", action="append", default=[], metavar="'NAME: VALUE'", help="may be repeated")
    add("--ca-file", type=Path, metavar="FILE", help="the authority of the server's certificate")
    add("--cert-file", type=Path, metavar="FILE", help="a client certificate and its key")
    add("--label", action="append", default=[], metavar="NAME=REGEX", help="only such series")
    add("--host-map", type=Path, metavar="FILE", help="address,host for what cannot be matched")

    group = parser.add_argument_group("what electricity costs")
    add = group.add_mutually_exclusive_group().add_argument
    add("--price", type=bounded(float, 0, 1_000_000), metavar="PER_KWH", help="a flat price")
    add("--prices", type=Path, metavar="FILE", help="any file that `freqctl feed show` reads")
    add("--price-feed", metavar="NAME", help="such as energy_charts or entsoe")
    add = group.add_argument
    add("--price-area", metavar="ZONE", help="the feed's bidding zone, such as DE-LU")
    add("--grid-fee", type=bounded(float, 0, 1e6), metavar="PER_KWH", help="added to each price")
    add("--currency", type=_currency, metavar="CODE", help="such as EUR (default: USD)")
    add("--pue", type=bounded(float, 1, 10), metavar="X", help="default: 1.4")
    add("--carbon", type=bounded(float, 0, 2000), metavar="G_PER_KWH", help="default: 400")
    add_reader_options(parser, "the file of --prices")

    add = parser.add_argument_group("where the history does not tell").add_argument
    add("--idle-w", type=size, metavar="W", help="what an idle host draws at the wall")
    add("--peak-w", type=size, metavar="W", help="what a fully busy one draws")
    add("--host-cores", type=size, metavar="N", help="a host's CPUs, counting threads")
    add("--host-ram-gb", type=size, metavar="GB", help="a host's RAM")
    ratio = bounded(float, 0.001, 1000)
    add("--cpu-ratio", type=ratio, metavar="X", help="vCPUs for each CPU (default: 4)")
    add("--ram-ratio", type=ratio, metavar="X", help="GB for each GB (default: 0.95)")
    share = bounded(float, 0, 1)
    add(
        "--usage",
        type=share,
        default=0.2,
        metavar="SHARE",
        help="of its vCPUs that a VM keeps busy (default: 0.2)",
    )

    add = parser.add_argument_group("limits").add_argument
    add("--migrations-per-hour", type=bounded(int, 0), metavar="N", help="default: 20")
    add("--max-overload", type=share, metavar="SHARE", help="of VM time (default: 0.001)")
    parser.set_defaults(run=_assess)


def _currency(text: str) -> str:
    if not re.fullmatch("[A-Za-z]{3}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is no code such as EUR")
    return text.upper()


def _assess(args: argparse.Namespace) -> int:
    from freqctl.assess import assessment, report
    from freqctl.assess.hosts import Given
    from freqctl.scenario.writer import require_unused
    from freqctl.simulator import outputs

    _check(args)
    settings = _settings(args).checked()
    require_unused(args.out / assessment.SCENARIO)
    if (args.out / assessment.CONFIG).exists():
        raise InputError(f"{args.out / assessment.CONFIG}: it exists; name a new folder in --out")
    outputs.prepare(args.out)

    given = Given(
        usage=args.usage,
        watts=args.idle_w and (args.idle_w, args.peak_w),
        cores=args.host_cores,
        ram_gb=args.host_ram_gb,
        cpu_ratio=args.cpu_ratio,
        ram_ratio=args.ram_ratio,
        site=next(iter(settings.site_names()), Given.site),
    )
    with ExitStack() as stack:
        if args.sample:
            name = origin = "a generated sample"
            history = _from_sample()
        elif args.prometheus:
            server = stack.enter_context(closing(_connect(args)))
            name, origin = args.os_cloud or str(urlsplit(server.url).hostname), server.url
            history = _from_prometheus(args, settings, server)
        else:
            name, origin = args.os_cloud, f"the cloud {args.os_cloud}"
            history = _from_nova_alone(args, settings)
        done = assessment.assess(history, settings, given, args.out, _stage, origin)
    if args.prometheus and (partial := server.partial_answers):
        done.findings.rough.append(
            f"The server marked {len(partial)} of its answers as partial, so hosts or VMs may "
            f"be missing. The first was for {partial[0]}."
        )
    outputs.write_json(args.out / outputs.SUMMARY, report.summary(done))
    outputs.write_report(args.out, report.page(done, f"Assessment of {name}"))
    encoding = sys.stdout.encoding or "utf-8"
    print(report.text(done).encode(encoding, "replace").decode(encoding))
    print(f"\nSee {args.out / outputs.REPORT}, and {args.out / assessment.CONFIG} to start from.")
    return 0


def _check(args: argparse.Namespace) -> None:
    if args.sample == bool(args.prometheus or args.os_cloud):
        raise InputError("give --prometheus URL, --os-cloud NAME or both; or only --sample")
    if (args.idle_w is None) != (args.peak_w is None):
        raise InputError("give both --idle-w and --peak-w")
    if args.idle_w and args.peak_w < args.idle_w:
        raise InputError(f"--peak-w {args.peak_w:g} is below --idle-w {args.idle_w:g}; swap them")
    if args.start and args.start >= min(args.end or datetime.now(UTC), datetime.now(UTC)):
        raise InputError("--start must be in the past, and before --end")
    for flag in ("prices", "token_file", "ca_file", "cert_file", "host_map"):
        if (path := vars(args)[flag]) and not path.exists():
            raise InputError(f"--{flag.replace('_', '-')} {path}: there is no such file")


def _settings(args: argparse.Namespace) -> "Settings":
    from freqctl.assess.settings import Settings
    from freqctl.signals.readers.hints import Hints

    def given(**options: object) -> dict[str, object]:
        return {name: value for name, value in options.items() if value is not None}

    is_priced = args.prices or args.price_feed or args.config or args.price is not None
    return Settings(
        files=args.config,
        flags={
            "model": given(currency=args.currency),
            "nova": given(cloud=args.os_cloud),
            "limits": given(
                migrations_per_hour=args.migrations_per_hour, max_overload=args.max_overload
            ),
        },
        site_flags=given(
            price_value=_SAMPLE_PRICE if args.sample and not is_priced else args.price,
            price_file=args.prices and args.prices.resolve(),
            price_feed=args.price_feed,
            price_area=args.price_area,
            **{f"price_{hint.name}": vars(args).get(hint.name) or None for hint in fields(Hints)},
            grid_fee_per_kwh=args.grid_fee,
            fixed_pue=args.pue,
            carbon_value=args.carbon,
        ),
    )


def _stage(label: str) -> AbstractContextManager[Callable[[float], object]]:
    """A passing bar on a terminal, and a line in a log."""
    if not sys.stderr.isatty():
        print(f"freqctl: {label}", file=sys.stderr)
    return progress_bar(label, leave=False)


def _period(args: argparse.Namespace, days: int) -> tuple[datetime, datetime]:
    end = min(args.end or datetime.now(UTC), datetime.now(UTC))
    return args.start or end - timedelta(days=days), end


def _connect(args: argparse.Namespace) -> "Prometheus":
    from getpass import getpass

    from freqctl.assess.prometheus import Prometheus

    headers: dict[str, str] = {}
    if args.tenant:
        headers |= {"X-Scope-OrgID": args.tenant, "THANOS-TENANT": args.tenant}
    if args.token_file:
        headers["Authorization"] = (
            f"Bearer {args.token_file.read_text('utf-8-sig', 'replace').strip()}"
        )
    if args.user:
        if (password := os.environ.get(PASSWORD)) is None and not sys.stdin.isatty():
            raise InputError(f"--user: put the password in ${PASSWORD}")
        pair = (
            f"{args.user}:{getpass(f'Password of {args.user}: ') if password is None else password}"
        )
        headers["Authorization"] = f"Basic {base64.b64encode(pair.encode()).decode()}"
    for header in args.header:
        if not (match := re.fullmatch(r"([\w-]+) *[:=] *(.*)", header, re.ASCII)):
            raise InputError("--header: write it like 'X-Auth-Token: VALUE'")
        headers[match[1]] = match[2]
    for name, value in headers.items():
        if not (value.isascii() and value.isprintable()):
            raise InputError(f"the header {name} must be one line of ASCII")
    only = {}
    for label in args.label:
        if not (match := re.fullmatch(r"([A-Za-z_]\w*)=~?(.+)", label, re.ASCII)):
            raise InputError(f"--label {label}: write it like region=one")
        only[match[1]] = match[2].strip('"')
    return Prometheus(
        args.prometheus,
        headers,
        only=only,
        ca_file=args.ca_file and str(args.ca_file),
        cert_file=args.cert_file and str(args.cert_file),
        progress=lambda metric: _stage(f"reading {metric}"),
    )


def _from_sample() -> "History":
    from freqctl.assess import history, sample

    end = sample.START + timedelta(days=7)
    found = history.read(sample.Stored(sample.generate()), sample.START, end)
    assert found
    found.findings.rough.append("The cloud is generated, so the figure says nothing of yours.")
    return found


def _from_nova_alone(args: argparse.Namespace, settings: "Settings") -> "History":
    from freqctl.assess.history import History
    from freqctl.assess.prometheus import Grid
    from freqctl.assess.sample import Stored

    grid = Grid.between(*_period(args, _DAYS_FROM_NOVA), least_step_s=3600)
    listing = _nova_listing(args, settings, grid.time(0), grid.time(grid.count - 1))
    return History(source=Stored(()), grid=grid, steps=range(1, grid.count), listing=listing)


def _from_prometheus(
    args: argparse.Namespace, settings: "Settings", server: "Prometheus"
) -> "History":
    from freqctl.assess import history
    from freqctl.assess.host_names import read_map
    from freqctl.clock import iso

    notes: list[str] = []
    host_map = read_map(args.host_map, notes) if args.host_map else None
    start, end = _period(args, _DAYS)
    if not args.end and (latest := server.latest_sample(history.TELLING_METRICS, end)):
        start, end = args.start or latest - timedelta(days=_DAYS), latest
    server.list_metrics(start, end)
    nova = _nova_listing(args, settings, start, end) if args.os_cloud else None
    found = history.read(server, start, end, nova, host_map) if start < end else None
    if found is None or not (found.vms or found.listing.vms):
        raise InputError(
            f"{server.url} has no VM from {iso(start)} until {iso(end)}. It needs a libvirt "
            "exporter, Ceilometer or openstack-exporter; check --start, --end, --tenant and "
            "--label, or use --os-cloud alone"
        )
    for asked, has, word in ((args.start, found.start, "begins"), (args.end, found.end, "ends")):
        if asked and abs(asked - has) > timedelta(seconds=2 * found.grid.step_s):
            notes.append(f"The history {word} at {iso(has)}, not at {iso(asked)}.")
    found.findings.missing += notes
    return found


def _nova_listing(
    args: argparse.Namespace, settings: "Settings", start: datetime, end: datetime
) -> "Listing":
    from freqctl import plugins
    from freqctl.assess.openstack import from_nova

    create = plugins.load(plugins.CLOUD_DRIVERS, "nova", "--os-cloud")
    try:
        driver = create(settings.given())
    except ConfigError as error:
        raise ConfigError(str(error).replace("[nova] cloud", "--os-cloud")) from None
    with _stage("reading Nova") as done, closing(driver):
        inventory = driver.inventory()
        done(1)
    return from_nova(inventory, start, end, alone=not args.prometheus)
