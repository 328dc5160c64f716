"""`freqctl-controller`."""

import argparse
import gc
import logging
from collections.abc import Sequence

from oslo_config import cfg
from oslo_log import formatters, log

from freqctl.cmd import wiring
from freqctl.cmd.cli import guarded
from freqctl.conf.controller import LEVER_MODES
from freqctl.controller.settings import Mode
from freqctl.flags import add_config_option
from freqctl.stopping import Stop

PROGRAM = "freqctl-controller"


def main(argv: Sequence[str] | None = None) -> int:
    # Our own parser, since oslo.config's would refuse a bare --config as ambiguous.
    parser = argparse.ArgumentParser(prog=PROGRAM, description="Run a freqctl controller.")
    add_config_option(parser)
    parser.add_argument(
        "--mode", choices=[mode.value for mode in Mode], help="overrides the mode of every lever"
    )
    parser.add_argument("--debug", action="store_true", help="log in detail")
    args = parser.parse_args(argv)
    return guarded(PROGRAM, lambda: _run(args))


def _run(args: argparse.Namespace) -> int:
    conf = wiring.load_config(args.config)
    if args.mode:
        for option in ("mode", *LEVER_MODES):
            conf.set_override(option, args.mode, "controller")
    if args.debug:
        conf.set_override("debug", True)
    _set_up_log(conf)
    # A round makes objects for every VM, and a full collection stops every thread.
    gc.set_threshold(50_000)
    gc.freeze()

    stop = Stop()
    with wiring.running(conf, on_failure=stop.set) as url:
        cloud = conf.controller.cloud_driver
        print(
            f"freqctl is running on the {cloud} cloud, in {conf.controller.mode} mode.\n"
            f"  Dashboard  {url}/\n"
            f"  Hosts      {url}/v1/hosts",
            flush=True,
        )
        stop.wait()
    return 0


class _LogFormatter(formatters.ContextFormatter):
    def format(self, record: logging.LogRecord) -> str:
        """oslo.log appends whichever exception is being handled. Our messages have their cause
        already, without the URLs and keys that a library's exception may hold."""
        text: str = super().format(record)
        return text.removesuffix(f": {getattr(record, 'error_summary', '')}")


def _set_up_log(conf: cfg.ConfigOpts) -> None:
    conf.set_default("use_stderr", True)
    log.setup(conf, "freqctl")
    for handler in logging.getLogger().handlers:
        if type(handler.formatter) is formatters.ContextFormatter and not conf.log_config_append:
            handler.setFormatter(
                _LogFormatter(project="freqctl", datefmt=conf.log_date_format, config=conf)
            )
    if not conf.debug:  # the fake cloud's agents would drown the controller
        for name in ("alembic", "freqctl_agent"):
            logging.getLogger(name).setLevel(logging.WARNING)
