"""What one run on a net leaves for the next: its conversion, its model and its solution.

Nothing here is trusted. Every run reads and checks the net anew, and takes over only what is identical.
It is kept beside the net, not on it, so that nets stay plain and can be pickled.
"""

import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from pandapower.auxiliary import pandapowerNet

from pp_multiobj.grid.conversion import ConversionCache
from pp_multiobj.optim.backends.selection import BackendCache
from pp_multiobj.study.kept_model import KeptModel

_NETS_REMEMBERED = 4


@dataclass
class RunCache:
    """The conversion and the compiled program of the last run on one net."""

    conversion: ConversionCache = field(default_factory=ConversionCache)
    backends: BackendCache = field(default_factory=BackendCache)
    model: KeptModel | None = None
    """Only within a time series, as it takes much memory."""


_caches: dict[int, tuple[weakref.ref, RunCache]] = {}
_lock = threading.Lock()


@contextmanager
def cache_of(net: pandapowerNet, reuse: bool = True, *, in_time_series: bool = False) -> Iterator[RunCache]:
    """Lend the net's cache to one run. A run that fails or is interrupted does not hand it back.

    Without `reuse`, the run gets an empty one.
    """
    key = id(net)
    with _lock:
        owner, cache = _caches.pop(key, (None, RunCache()))
    if not reuse or (owner is not None and owner() is not net):
        cache = RunCache()
    cache.backends.offered = True
    cache.model = (cache.model or KeptModel()) if in_time_series else None
    yield cache
    with _lock:
        _caches[key] = weakref.ref(net, lambda _: _caches.pop(key, None)), cache
        for oldest in list(_caches)[:-_NETS_REMEMBERED]:
            _caches.pop(oldest, None)
