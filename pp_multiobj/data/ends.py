"""What pandapower calls the ends of the elements that join buses."""

SIDES = {
    "line": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": ("hv", "mv", "lv"),
    "impedance": ("from", "to"),
    "tcsc": ("from", "to"),
    "switch": ("from", "to"),
}
"""The AC branches, and the word for each end in their result columns."""

ENDS = {table: tuple(f"{side}_bus" for side in sides) for table, sides in SIDES.items()} | {
    "switch": ("bus", "element"),
    "dcline": ("from_bus", "to_bus"),
    "vsc": ("bus", "bus_dc"),
    "line_dc": ("from_bus_dc", "to_bus_dc"),
}
"""The columns with the buses that an element joins. It belongs to the area of the first."""
RATED = ("line", "trafo", "trafo3w")
"""The branches whose results have a loading."""
