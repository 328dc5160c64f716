from freqctl.signals.feeds.services import comed as create

__all__ = ["create"]
