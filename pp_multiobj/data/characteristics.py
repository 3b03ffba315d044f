"""The characteristic tables of tap changers and switched shunts."""

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Floats
from pp_multiobj.data.tables import Rows, Tables, as_numbers

_VK_3W = [f"{name}_{side}_percent" for name in ("vk", "vkr") for side in ("hv", "mv", "lv")]
# table: its flag, its setting, the characteristic table and the columns needed there
_STEP_TABLES = {
    "trafo": (
        "tap_dependency_table",
        "tap_pos",
        "trafo_characteristic_table",
        ["voltage_ratio", "angle_deg", "vk_percent", "vkr_percent"],
    ),
    "trafo3w": (
        "tap_dependency_table",
        "tap_pos",
        "trafo_characteristic_table",
        ["voltage_ratio", "angle_deg", *_VK_3W],
    ),
    "shunt": ("step_dependency_table", "step", "shunt_characteristic_table", ["p_mw", "q_mvar"]),
}


def look_up(tables: Tables, rows: Rows, steps: Floats) -> dict[str, Floats]:
    """Return each row's tabulated values at its entry of `steps`; NaN where the table has none."""
    _, _, source, columns = _STEP_TABLES[rows.table]
    frame = tables.net.get(source, pd.DataFrame())

    def numbers(name: str) -> Floats:
        """The added NaN stands for every row that is not there."""
        values = as_numbers(frame[name].to_numpy())[0] if name in frame else np.full(len(frame), np.nan)
        return np.append(values, np.nan)

    # As complex numbers, the pairs of id and step can be searched as one key. The last of equal ones counts.
    known, wanted = numbers("id_characteristic") + 1j * numbers("step"), rows["id_characteristic_table"] + 1j * steps
    order = np.argsort(known, kind="stable")
    nearest = order[np.searchsorted(known, wanted, "right", order) - 1]
    found = np.where(known[nearest] == wanted, nearest, -1)
    return {name: numbers(name)[found] for name in columns}


def require_steps(tables: Tables, rows: Rows, steps: Floats, column: str, problem: str) -> None:
    """Refuse the rows whose table lacks their entry of `steps`."""
    missing = np.isnan(list(look_up(tables, rows, steps).values())).any(axis=0)
    rows.refuse(missing, column, f"{problem} net.{_STEP_TABLES[rows.table][2]} has no complete row for")


def check_characteristics(tables: Tables) -> None:
    for table, (flag, setting, _, _) in _STEP_TABLES.items():
        rows = tables.in_service(table)
        rows = rows.where(rows[flag])
        unnamed = np.isnan(rows["id_characteristic_table"])
        rows.refuse(unnamed, "id_characteristic_table", f"is blank, but {flag} is set")
        if len(rows := rows.where(~unnamed)):
            require_steps(tables, rows, rows[setting], setting, "is a step that")
