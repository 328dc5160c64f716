from freqctl.signals.feeds.services import energy_charts as create

__all__ = ["create"]
