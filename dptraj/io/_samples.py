"""The CSV of samples. It reads back as waypoints."""

from collections.abc import Iterator

import numpy as np

from dptraj import _validate as validate
from dptraj._curve.host import as_curve, on_host, yaw_on_host
from dptraj._curve.trajectory import Trajectory
from dptraj._routes.waypoints import Origin
from dptraj.io._geodesy import to_geodetic
from dptraj.io._table import MAX_ROWS, format_table


def write(
    trajectory: Trajectory, yaw: Trajectory | None, rate: float, origin: Origin | None
) -> Iterator[str]:
    """Every 1 / rate seconds, and at the very end."""
    coefficients, durations = on_host(trajectory)
    validate.require_positive("rate", validate.as_array("rate", rate))
    if coefficients.shape[2] > 3:
        raise ValueError(f"samples have at most 3 dimensions; got {coefficients.shape[2]}")
    curve = as_curve(coefficients, durations)
    end = curve.x[-1]
    if end * rate >= MAX_ROWS:
        raise ValueError(f"{end:g} s at {rate:g} Hz is over {MAX_ROWS:,} rows; lower the rate")
    times = np.append(np.arange(max(np.ceil(end * rate - 1e-6), 1)) / rate, end)
    names, columns = ["t[s]"], [times]
    for k, (prefix, unit) in enumerate((("", "m"), ("v", "m/s"), ("a", "m/s^2"))):
        names += [f"{prefix}{axis}[{unit}]" for axis in "xyz"[: coefficients.shape[2]]]
        columns.append(curve(times, k))
    if yaw is not None:
        heading = as_curve(yaw_on_host(yaw, durations), durations)
        names += ["yaw[rad]", "yaw_rate[rad/s]"]
        columns += [heading(times), heading(times, 1)]
    if origin is not None:
        geodetic = ["lat[deg]", "lon[deg]", "alt[m]"][: max(coefficients.shape[2], 2)]
        names += geodetic
        columns.append(to_geodetic(columns[1], origin)[:, : len(geodetic)])
    return format_table(names, np.column_stack(columns))
