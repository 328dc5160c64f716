from freqctl.signals.feeds.services import open_meteo as create

__all__ = ["create"]
