"""The controller's log, through oslo.log."""

import logging

from oslo_config import cfg
from oslo_log import formatters, log


class _Formatter(formatters.ContextFormatter):
    def format(self, record: logging.LogRecord) -> str:
        """oslo.log appends whichever exception is being handled. Our messages have their cause
        already, without the URLs and keys that a library's exception may hold."""
        text: str = super().format(record)
        return text.removesuffix(f": {getattr(record, 'error_summary', '')}")


def set_up(conf: cfg.ConfigOpts) -> None:
    conf.set_default("use_stderr", True)
    log.setup(conf, "freqctl")
    for handler in logging.getLogger().handlers:
        if type(handler.formatter) is formatters.ContextFormatter and not conf.log_config_append:
            handler.setFormatter(
                _Formatter(project="freqctl", datefmt=conf.log_date_format, config=conf)
            )
    if not conf.debug:  # the fake cloud's agents would drown the controller
        for name in ("alembic", "freqctl_agent"):
            logging.getLogger(name).setLevel(logging.WARNING)
