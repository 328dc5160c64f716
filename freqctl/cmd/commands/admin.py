"""`freqctl config`, `freqctl db` and `freqctl token`, which need no running controller."""

import argparse
import io
import re
import secrets
from collections.abc import Callable
from contextlib import closing
from importlib import resources

from freqctl.cmd.commands import Subparsers, add_noun
from freqctl.errors import ConfigError
from freqctl.flags import add_config_option

_CONFIG_HEADER = """\
# Every option of freqctl-controller, with its default. `freqctl config sample` prints this.
# oslo.log's options, [oslo_policy] and [keystone_authtoken] are as in any OpenStack service.

"""
_POLICY_HEADER = """\
# Every policy rule, with its default. `freqctl config policy` prints this.
# To override one, put it in policy.yaml beside the config file.
"""


def _add(
    verbs: Subparsers, name: str, text: str, run: Callable[[argparse.Namespace], int | None]
) -> argparse.ArgumentParser:
    parser = verbs.add_parser(name, help=text, description=text)
    parser.set_defaults(run=lambda args: run(args) or 0)
    return parser


def register(subparsers: Subparsers) -> None:
    verbs = add_noun(subparsers, "config", "check a config, or print a sample")
    add_config_option(_add(verbs, "check", "check a config without starting anything", _check))
    _add(verbs, "sample", "print every option, with its default", _sample)
    _add(verbs, "policy", "print every policy rule, with its default", _policy)
    _add(verbs, "demo", "print the config of the fake cloud", _demo)

    verbs = add_noun(subparsers, "db", "create or upgrade the database")
    add_config_option(_add(verbs, "upgrade", "bring the schema up to this release", _upgrade))

    verbs = add_noun(subparsers, "token", "make tokens")
    _add(verbs, "new", "print a random secret", lambda _: print(secrets.token_urlsafe(32)))
    parser = _add(verbs, "agent", "print the token of a host's agent", _agent_token)
    parser.add_argument("host", help="its name in the cloud")
    add_config_option(parser)


def _check(args: argparse.Namespace) -> None:
    from freqctl.cmd import wiring

    warnings = wiring.check(wiring.load_config(args.config))
    for warning in warnings:
        print(f"Warning: {warning}.")
    outcome = "can be used, but see the warnings" if warnings else "is sound"
    print(f"The config {outcome}. The cloud, the database and live feeds were not contacted.")


def _sample(args: argparse.Namespace) -> None:
    from oslo_config import cfg, generator

    conf = cfg.ConfigOpts()
    generator.register_cli_opts(conf)
    conf(["--namespace=freqctl", "--wrap-width=100"], default_config_files=[])
    text = io.StringIO()
    generator.generate(conf, text)
    # As it stands, the sample must define no site called "name".
    sample = re.sub(r"^(\[\w+:name\])", r"#\1", text.getvalue(), flags=re.MULTILINE)
    print(_CONFIG_HEADER + re.sub(r"#\n# From freqctl\n#\n\n", "", sample), end="")


def _policy(args: argparse.Namespace) -> None:
    from freqctl.api.policy import list_rules

    print(_POLICY_HEADER, end="")
    for rule in list_rules():
        print(f'\n# {rule.description}\n#"{rule.name}": "{rule.check_str}"')


def _demo(args: argparse.Namespace) -> None:
    print(resources.files("freqctl.cmd").joinpath("demo.conf").read_text(encoding="utf-8"), end="")


def _upgrade(args: argparse.Namespace) -> None:
    from freqctl.cmd.wiring import load_config
    from freqctl.conf.database import url
    from freqctl.db import Database, migrations

    with closing(Database(url(load_config(args.config)), patient=True)) as database:
        before = migrations.current_revision(database)
        migrations.upgrade(database)
        after = migrations.current_revision(database)
    if before == after:
        print(f"The schema is {after} already.")
    else:
        print(f"The schema is {after}; it was {before or 'empty'}.")


def _agent_token(args: argparse.Namespace) -> None:
    from freqctl.api.tokens import Tokens, agent_token
    from freqctl.cmd.wiring import load_config
    from freqctl.conf import where

    conf = load_config(args.config)
    agent_secrets = Tokens(conf).agent_secrets
    if not agent_secrets:
        option = where(conf, "api", "agent_secrets")
        raise ConfigError(f"{option}: not set; `freqctl token new` prints a good one")
    print(agent_token(agent_secrets[0], args.host))
