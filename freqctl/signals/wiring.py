"""From a `[site:NAME]` section to its sources. Nothing here touches the network."""

from datetime import datetime
from pathlib import Path

from oslo_config import cfg

from freqctl import conf as config
from freqctl import plugins
from freqctl.errors import InputError
from freqctl.signals import currency
from freqctl.signals.cache import Cache
from freqctl.signals.feeds import Feed, FeedContext
from freqctl.signals.source import Source
from freqctl.signals.units import Quantity


def site_sources(conf: cfg.ConfigOpts, site: str, now: datetime) -> dict[Quantity, Source]:
    contexts = {quantity: FeedContext(conf, site, quantity) for quantity in Quantity}
    sources = {}
    for quantity, context in contexts.items():
        if name := _feed_name(context):
            sources[quantity] = _source(context, name, now)
        else:
            _refuse_unused(context, f"without {quantity}_feed")
    if Quantity.PRICE not in sources:
        problem = "the site has no price; set price_feed, price_file or price_value"
        raise contexts[Quantity.PRICE].error("price_feed", problem)
    if Quantity.TEMPERATURE not in sources and conf[f"site:{site}"].fixed_pue is None:
        raise contexts[Quantity.TEMPERATURE].error(
            "temperature_feed",
            "the cost of cooling is unknown; set fixed_pue (such as 1.4), temperature_feed, "
            "temperature_file or temperature_value",
        )
    return sources


def _feed_name(context: FeedContext) -> str | None:
    section, quantity = context.conf[context.section], context.quantity
    if name := context.option("feed"):
        return str(name)
    if section[f"{quantity}_file"]:
        return "file"
    if quantity == Quantity.PRICE and section.price_schedule:
        return "time_of_use"
    return None if section[f"{quantity}_value"] is None else "fixed"


def _refuse_unused(context: FeedContext, why: str) -> None:
    """An option that does nothing means that the operator expects another feed than they get."""
    section = context.conf[context.section]
    for name in section:
        is_set = section[name] not in (None, "", [])
        if name.startswith(f"{context.quantity}_") and is_set and name not in context.used:
            remedy = f"remove it, or set {context.quantity}_feed to the feed that you mean"
            if name == f"{context.quantity}_file":
                remedy = f"to read the file, set {context.quantity}_feed = file"
            raise context.error(name, f"has no effect {why}; {remedy}")


def _source(context: FeedContext, name: str, now: datetime) -> Source:
    conf, option = context.conf, f"{context.quantity}_feed"
    create = plugins.load(plugins.FEEDS, name, config.where(conf, context.section, option))
    feed: Feed = create(context)
    _refuse_unused(context, f"on the feed {name}")
    if feed.traits.currency:
        try:
            currency.rate(feed.traits.currency, conf.model.currency, conf.feeds.currency_rates)
        except InputError as error:
            raise context.error(option, str(error)) from None
    label = f"{context.site}-{context.quantity}-{name}"
    source = Source(
        site=context.site,
        quantity=context.quantity,
        feed_name=name,
        feed=feed,
        cache=Cache(Path(conf.state_path, "feeds"), label, context.used),
        model_currency=conf.model.currency,
        rates=conf.feeds.currency_rates,
    )
    if feed.traits.refresh_s is not None:
        source.restore(now)
    if not feed.traits.remote:
        # A file that has never been read is a mistake in the config. One that was read before and
        # is now broken must not keep a controller from restarting.
        state = source.refresh(now)
        if state.error and not state.succeeded:
            blamed = f"{context.quantity}_file" if context.option("file") else option
            raise context.error(blamed, state.error)
    return source
