"""The search in a grid that need not be radial."""

from pp_multiobj.switching.meshed.beam import search_meshed

__all__ = ["search_meshed"]
