from freqctl.signals.feeds.local import file as create

__all__ = ["create"]
