"""Reading and writing a trajectory with its yaw, in any format."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from dptraj import _validate as validate
from dptraj._solve.accuracy import resolves
from dptraj._trajectory import Trajectory
from dptraj.io import _crazyflie as crazyflie
from dptraj.io import _json as json_format
from dptraj.io._arrays import as_curve, on_host, yaw_on_host
from dptraj.io._disk import MAX_TRAJECTORY_BYTES, FilePath, atomic, blaming, read_text
from dptraj.io._table import MAX_ROWS

FORMATS = ("json", "csv", "crazyflie")
DEFAULT_RATE = 100.0


def read_trajectory(path: FilePath) -> tuple[Trajectory, Trajectory | None]:
    """Read a JSON or Crazyflie file, told apart by content, as (trajectory, yaw or None).

    The arrays are NumPy's, and hold the file's numbers exactly whatever JAX's precision.

    Raises:
        ValueError: naming the file, the row or entry, and the cause.
    """
    with blaming(path):
        text = read_text(path, MAX_TRAJECTORY_BYTES)
        is_json = json_format.is_json(text)
        flight = (json_format.parse_trajectory if is_json else crazyflie.parse_crazyflie)(text)
    starts = np.asarray(flight[0].coefficients[:, 0])
    narrowed = jax.dtypes.canonicalize_dtype(starts.dtype) != starts.dtype
    if narrowed and not resolves(abs(starts).max(), np.ptp(starts, axis=0).max(), np.dtype("f4")):
        warnings.warn(
            f"{path}: float32 cannot resolve coordinates this large; turn on jax_enable_x64",
            stacklevel=2,
        )
    return flight


def write_trajectory(
    path: FilePath,
    trajectory: Trajectory,
    yaw: Trajectory | None = None,
    *,
    format: str | None = None,
    rate: float = DEFAULT_RATE,
) -> None:
    """Write a trajectory atomically: ``path`` holds either its old content or all of the new.

    Args:
        path: where to write.
        trajectory: one trajectory, with no NaN.
        yaw: a 1-D trajectory on the same knots.
        format: "json", which loads back exactly; "csv", samples; or "crazyflie", which warns of
            whatever the vehicle cannot hold. By default "csv" for a ``.csv`` name, else "json".
        rate: samples a second, for "csv".
    """
    format = choose_format(path, format)
    if format == "json":
        parts = json_format.format_trajectory(trajectory, yaw)
    elif format == "crazyflie":
        parts = _format_table(crazyflie.COLUMNS, crazyflie.crazyflie_rows(trajectory, yaw))
    else:
        parts = _format_table(*_samples(trajectory, yaw, rate))
    size = 0
    with atomic(path) as file:
        for part in parts:
            size += file.write(part.encode())
            if size > MAX_TRAJECTORY_BYTES:
                raise ValueError(
                    f"{path}: the file would be over the limit of "
                    f"{MAX_TRAJECTORY_BYTES // 2**20} MiB; fit the route with fewer pieces"
                )


def choose_format(path: FilePath, format: str | None) -> str:
    if format is None:
        return "csv" if Path(path).suffix.lower() == ".csv" else "json"
    if format not in FORMATS:
        raise ValueError(f"format must be one of {FORMATS}; got {format!r}")
    return format


def _format_table(names: list[str], rows: np.ndarray) -> Iterator[str]:
    yield ",".join(names) + "\n"
    for row in rows:
        yield ",".join(map(repr, row.tolist())) + "\n"


def _samples(
    trajectory: Trajectory, yaw: Trajectory | None, rate: float
) -> tuple[list[str], np.ndarray]:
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
    return names, np.column_stack(columns)
