from freqctl.signals.feeds.local import generated as create

__all__ = ["create"]
