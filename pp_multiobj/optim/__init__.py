"""From a `Problem` to a `Solution`. Nothing here knows about grids."""
