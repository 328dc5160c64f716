"""OpenStack's services keep millions of objects. Looking through them less often saves CPU."""

import gc

gc.set_threshold(100_000)
