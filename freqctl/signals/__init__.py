"""Prices, temperatures and carbon intensities, as time series.

A price starts at one of the `feeds`, which parses it with `readers`. A `SiteFeed` checks and keeps
it. `SiteSignals` then puts it into the `Site` that planners see.
"""
