from freqctl.signals.feeds.services import entsoe as create

__all__ = ["create"]
