"""What the studies share that push one quantity as far as the grid's limits allow."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.grid.copies import snapshot
from pp_multiobj.grid.tables import as_numbers
from pp_multiobj.opf.settings import Settings
from pp_multiobj.opf.study import Study
from pp_multiobj.studies.multiperiod.windows import Periods
from pp_multiobj.terms.algebra import all_terms, as_constraints


class Inputs(NamedTuple):
    """A private copy of the net, and its time steps if it has profiles."""

    net: pandapowerNet
    periods: Periods | None
    settings: Settings

    @classmethod
    def read(
        cls, runner: str, net: pandapowerNet, dc: bool, profiles: Any, hours: Any, keywords: Mapping[str, Any]
    ) -> "Inputs":
        """An ext_grid whose `fixed_angle` is blank gets its angle held, as in `runpp`. It is no phase shifter here."""
        if "objective" in keywords:
            raise TypeError(f"{runner} has its own objective. Limit other terms with constraints=[...].")
        keywords = dict(keywords)
        cyclic = keywords.pop("cyclic", False)
        settings = Settings.from_keywords(dc, keywords)
        sides = [side for each in as_constraints(settings.constraints) for side in (each.left, each.right)]
        periods = Periods.read_if_given(net, profiles, hours, cyclic, settings, all_terms(sides))
        net = periods.net if periods else snapshot(net)
        given = net.ext_grid.get("fixed_angle", pd.Series(np.nan, net.ext_grid.index)).to_numpy()
        values, unreadable = as_numbers(given)
        net.ext_grid["fixed_angle"] = np.where(np.isnan(values) & ~unreadable, True, given.astype(object))
        return cls(net, periods, settings)

    def study(self) -> Study:
        return self.periods.study(self.settings, {}) if self.periods else Study(self.net, self.settings, {})
