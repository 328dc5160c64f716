"""Planners: `Snapshot` in, `Plan` out.

    reference   the paper's two algorithms, written out plainly. Start here
    bcf, bcffs  the same, made fast; `bfd` is the paper's baseline
    leastcost   this project's own planner
    rounds      how the controller and the simulator call any of them, after `relief`
    held_back   which limit stands in the way of a saving
    site_caps   the caps that keep a site under its ceiling

`_tables` holds a snapshot as arrays, and `_cloud` the changes that a planner makes to it.
"""

BUILT_IN = ("bfd", "bcf", "bcffs", "leastcost")
