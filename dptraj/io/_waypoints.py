"""Waypoint files."""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from dptraj._plan.routes.waypoints import Waypoints
from dptraj.io import _columns as naming
from dptraj.io._columns import ADVICE, Column
from dptraj.io._disk import FilePath, blaming, read_text
from dptraj.io._table import Table, is_number, parse_numbers, parse_table

_FULL_TURN = 2 * np.pi + 0.02  # With room for 6.3.
# A Unix time this large is not in seconds.
_EPOCH_UNITS = ((1e17, "ns"), (1e14, "us"), (1e11, "ms"))


def read_waypoints(
    path: FilePath, *, columns: str | Sequence[str] | None = None, vehicle: str | int | None = None
) -> Waypoints:
    """Read a table of waypoints. Whatever had to be assumed is in the result's ``notes``.

    Args:
        path: a text file, with or without a header.
        columns: the columns in order, such as ``"t[ms],x,y,z,_,yaw[deg]"``, where ``_`` skips one.
        vehicle: the value of the id column whose rows to take.

    Raises:
        ValueError: naming the file, the row and the cause.
    """
    with blaming(path):
        return parse_waypoints(read_text(path), columns, vehicle)


def parse_waypoints(
    text: str, option: str | Sequence[str] | None, vehicle: str | int | None
) -> Waypoints:
    if "x^0" in text[:4096].lower():
        raise ValueError("this is a Crazyflie trajectory, not waypoints; check, plot or convert it")
    if text.lstrip().startswith("{"):
        raise ValueError("this is JSON, not a table of waypoints")
    table = parse_table(text, naming.is_header)
    notes = list(table.notes)
    columns = _choose_columns(table, option, notes)
    rows, found = table.cells([column.index for column in columns.values()])
    cells = dict(zip(columns, found, strict=True))
    chosen = _choose_vehicle(rows, cells.pop("id", None), vehicle, notes)
    if chosen is not None:
        rows, cells = rows[chosen], {role: [c[i] for i in chosen] for role, c in cells.items()}
    numbers = parse_numbers(rows, cells, notes)
    if len(rows) < 2:
        raise ValueError(f"a route needs at least two waypoints; found {len(rows)}")
    if table.header is None and option is None and table.width == 4:
        _require_fourth_is_yaw(numbers, notes)
    if "z" not in columns:
        notes.append("there is no z, so the route is 2-D")
    return Waypoints(
        np.stack([numbers[axis] * columns[axis].scale for axis in "xyz" if axis in columns], 1),
        _times(numbers["t"], cells["t"], columns["t"], rows, notes) if "t" in columns else None,
        _yaw(numbers["yaw"], columns["yaw"], notes) if "yaw" in columns else None,
        tuple(notes),
    )


def _choose_columns(
    table: Table, option: str | Sequence[str] | None, notes: list[str]
) -> dict[str, Column]:
    if option is not None:
        return naming.from_option(option, table.width, table.header)
    if table.header is None:
        if table.width > 4:
            raise ValueError(
                f"row {table.rows[0]}: {table.width} columns and no header; {ADVICE} x,y,z,yaw,t"
            )
        return naming.from_names(["x", "y", "z", "yaw"][: max(table.width, 2)])
    with blaming(f"row {table.header_row}"):
        columns = naming.from_names(table.header)
    used = {column.index for column in columns.values()}
    if ignored := [name for i, name in enumerate(table.header) if name and i not in used]:
        notes.append(f"ignored columns: {', '.join(ignored)}")
    return columns


def _label(cell: str) -> str:
    """An id, spelled so that 1, 01 and 1.0 agree."""
    cell = cell.strip()
    return f"{Decimal(cell.replace(',', '.')).normalize():f}" if is_number(cell) else cell


def _choose_vehicle(
    rows: np.ndarray, cells: list[str] | None, vehicle: str | int | None, notes: list[str]
) -> list[int] | None:
    """The indices of one vehicle's rows, or None for all."""
    if cells is None:
        if vehicle is not None:
            raise ValueError(f"there is no id column in which to find vehicle {vehicle}")
        return None
    if vehicle is None and len(set(cells)) == len(cells):
        notes.append("every id differs, so the ids were taken to number the waypoints")
        return None
    labels = {cell: _label(cell) for cell in dict.fromkeys(cells)}
    ids = list(dict.fromkeys(labels.values()))
    if "" in ids and len(ids) > 1:
        raise ValueError(f"row {rows[[labels[cell] for cell in cells].index('')]}: id is empty")
    listed = ", ".join(ids[:10]) + ", ..." * (len(ids) > 10)
    if vehicle is None:
        if len(ids) > 1:
            raise ValueError(
                f"the file holds vehicles {listed}; choose one with --id (vehicle= in Python)"
            )
        return None
    wanted = _label(str(vehicle))
    if wanted not in ids:
        raise ValueError(f"there is no vehicle {vehicle}; the ids are {listed}")
    return [i for i, cell in enumerate(cells) if labels[cell] == wanted]


def _require_fourth_is_yaw(numbers: dict[str, np.ndarray], notes: list[str]) -> None:
    """Four unnamed columns are x, y, z and yaw only if neither outer one looks like time."""
    for role, which, example in (("yaw", "fourth", "x,y,z,t"), ("x", "first", "t,x,y,z")):
        steps = np.diff(numbers[role])
        # Times with a slip in them must not pass for headings, though headings that wrap do.
        wraps = (role == "yaw") & (abs(numbers[role]).max() <= _FULL_TURN) & (steps < -np.pi)
        if np.mean(steps > 0) >= 2 / 3 and not wraps.any():
            raise ValueError(
                f"the {which} of four unnamed columns rises, so it may be time; "
                f"{ADVICE} {example} or x,y,z,yaw"
            )
    if abs(numbers["yaw"]).max() > 360:
        raise ValueError(f"the fourth column has no name; {ADVICE} x,y,z,t or x,y,z,_")
    notes.append("took the unnamed fourth column as yaw; --columns says otherwise")


def _times(
    values: np.ndarray, cells: list[str], column: Column, rows: np.ndarray, notes: list[str]
) -> np.ndarray:
    scale = column.scale
    unit = next((unit for least, unit in _EPOCH_UNITS if values[0] >= least), None)
    if column.unit is None and unit:
        scale = naming.UNITS["t"][unit]
        notes.append(f"took the times as Unix time in {unit}; a name such as t[s] says otherwise")
    if abs(values[0]) > 1e4:  # Subtract before rounding, or an epoch costs nine digits.
        origin = Decimal(cells[0].replace(",", "."))
        times = np.array([float(Decimal(cell.replace(",", ".")) - origin) for cell in cells])
    else:
        times = values - values[0]
    if (late := np.diff(times) <= 0).any():
        i = int(np.argmax(late))
        raise ValueError(
            f"row {rows[i + 1]}: times must increase, but {cells[i + 1].strip()} "
            f"follows {cells[i].strip()}"
        )
    return times * scale


def _yaw(values: np.ndarray, column: Column, notes: list[str]) -> np.ndarray:
    scale = column.scale
    if column.unit is None and values.any():
        unit, other = ("deg", "rad") if abs(values).max() > _FULL_TURN else ("rad", "deg")
        scale = naming.UNITS["yaw"][unit]
        notes.append(f"took yaw to be in {unit}; the name yaw[{other}] says otherwise")
    return np.unwrap(values * scale)
