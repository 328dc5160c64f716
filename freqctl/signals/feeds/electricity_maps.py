from freqctl.signals.feeds.services import electricity_maps as create

__all__ = ["create"]
