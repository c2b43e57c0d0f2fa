"""The two JSON formats: trajectories and corridors."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from dptraj import _validate as validate
from dptraj._corridor import Corridor
from dptraj._trajectory import Trajectory
from dptraj.io._arrays import hosted, on_host, yaw_on_host
from dptraj.io._disk import FilePath, blaming, read_text

FORMAT, VERSION = "dptraj-trajectory", 1
_WRAPPING = re.compile(r"^[ \t]*(```|//).*$", re.M)
_OPENING = re.compile(r'(\s*(```|//).*\n)*\s*(\{|\[\s*[\[{"\d-])')


def is_json(text: str) -> bool:
    return _OPENING.match(text) is not None


def read_corridor(path: FilePath) -> tuple[Corridor, np.ndarray | None, np.ndarray | None]:
    """Read a corridor file as (corridor, start, goal). A point that it lacks is None.

    Raises:
        ValueError: naming the file, the entry and the cause.
    """
    with blaming(path):
        return parse_corridor(read_text(path))


def parse_corridor(text: str) -> tuple[Corridor, np.ndarray | None, np.ndarray | None]:
    document = _load(text)
    if "coefficients" in document:
        raise ValueError("this is a trajectory, not a corridor")
    _require_version(document.get("version", VERSION))
    polytopes = _entry(document, "polytopes")
    if not isinstance(polytopes, list):
        raise ValueError('polytopes must be a list of {"A": ..., "b": ...}')
    pairs = []
    for index, polytope in enumerate(polytopes):
        with blaming(f"polytope {index}"):
            pairs.append((_array(polytope, "A", 2), _array(polytope, "b", 1)))
    start, goal = (_array(document, k, 1) if k in document else None for k in ("start", "goal"))
    return Corridor.from_halfspaces(pairs), start, goal


def parse_trajectory(text: str) -> tuple[Trajectory, Trajectory | None]:
    document = _load(text)
    if "polytopes" in document:
        raise ValueError("this is a corridor, not a trajectory")
    if document.get("format") != FORMAT:
        raise ValueError(f'this is not a trajectory: it lacks "format": "{FORMAT}"')
    _require_version(_entry(document, "version"))
    durations = _array(document, "durations", 1)
    trajectory = _parse_channel(document, durations)
    if document.get("yaw") is None:
        return trajectory, None
    with blaming("yaw"):
        yaw = _parse_channel(document["yaw"], durations)
    yaw_on_host(yaw, np.asarray(trajectory.durations))
    return trajectory, yaw


def format_trajectory(trajectory: Trajectory, yaw: Trajectory | None) -> Iterator[str]:
    """The document in parts, one piece a line. Python prints floats so that they load exactly."""
    durations = on_host(trajectory)[1]
    yaw_on_host(yaw, durations)
    yield f'{{"format": "{FORMAT}", "version": {VERSION},\n'
    yield f'"durations": {json.dumps(durations.tolist())},\n'
    yield from _format_channel(trajectory)
    if yaw is not None:
        yield ',\n"yaw": {'
        yield from _format_channel(yaw)
        yield "}"
    yield "}\n"


def _format_channel(channel: Trajectory) -> Iterator[str]:
    coefficients = np.asarray(channel.coefficients)
    settings = {
        "periodic": bool(channel.periodic),
        "order": None if channel.order is None else int(channel.order),
        "dtype": "float32" if coefficients.dtype == np.float32 else "float64",
    }
    yield json.dumps(settings)[1:-1] + ',\n"coefficients": ['
    for index, piece in enumerate(coefficients):
        yield f"{',' if index else ''}\n{piece.tolist()}"
    yield "\n]"


def _parse_channel(document: Any, durations: np.ndarray) -> Trajectory:
    coefficients = _array(document, "coefficients", 3)
    periodic = validate.parse_flag("periodic", document.get("periodic", False))
    order, dtype = document.get("order"), document.get("dtype", "float64")
    if order is not None and not (type(order) in (int, float) and order >= 0 and order % 1 == 0):
        raise ValueError(f"order must be null or a whole number; got {order!r}")
    if dtype not in ("float32", "float64"):
        raise ValueError(f'dtype must be "float32" or "float64"; got {dtype!r}')
    coefficients, durations = (validate.cast(x, np.dtype(dtype)) for x in (coefficients, durations))
    return hosted(coefficients, durations, periodic, None if order is None else int(order))


def _load(text: str) -> dict[str, Any]:
    if "```" in text or "//" in text:
        text = _WRAPPING.sub("", text)
    try:
        document = json.loads(text, object_pairs_hook=_unique)
    except json.JSONDecodeError as error:
        before = text[: error.pos + 1].rstrip()
        cause = "a comma after the last item" if re.search(r",\s*[\]}]$", before[-99:]) else None
        raise ValueError(
            f"row {error.lineno}, column {error.colno}: not valid JSON ({cause or error.msg})"
        ) from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None
    if not isinstance(document, dict):
        raise ValueError("the JSON must be an object, with named entries")
    return document


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for key, value in pairs:
        if key in entries:
            raise ValueError(f'"{key}" is given twice')
        entries[key] = value
    return entries


def _require_version(version: Any) -> None:
    if isinstance(version, str):
        raise ValueError(f"version must be a number; got {json.dumps(version)}")
    if version != VERSION:
        raise ValueError(f"the file has version {version!r}, and this dptraj reads {VERSION}")


def _entry(document: Any, key: str) -> Any:
    if not isinstance(document, dict) or key not in document:
        raise ValueError(f'"{key}" is missing')
    return document[key]


def _array(document: Any, key: str, depth: int) -> np.ndarray:
    cells = np.array(_entry(document, key), dtype=object)
    if cells.ndim != depth or not cells.size:
        nested = "lists of " * (depth - 1)
        even = ", all of one length" * (depth > 1)
        raise ValueError(f"{key} must be a list of {nested}numbers{even}")
    if not set(map(type, cells.flat)) <= {int, float}:
        index, cell = next((i, c) for i, c in np.ndenumerate(cells) if type(c) not in (int, float))
        raise ValueError(f"{key}{list(index)} must be a number; got {json.dumps(cell)[:40]}")
    try:
        values = cells.astype(float)
    except OverflowError:
        raise ValueError(f"{key} holds a number that is too large") from None
    validate.require_finite(key, values)
    return values
