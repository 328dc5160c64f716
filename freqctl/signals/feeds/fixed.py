from freqctl.signals.feeds.local import fixed as create

__all__ = ["create"]
