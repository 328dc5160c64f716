from freqctl.signals.feeds.local import time_of_use as create

__all__ = ["create"]
