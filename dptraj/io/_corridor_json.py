"""The JSON of a corridor."""

import numpy as np
from jaxtyping import Float

from dptraj._space import Corridor
from dptraj.io._disk import FilePath, blaming, read_text
from dptraj.io._json import array, entry, load, require_version

VERSION = 1
Point = Float[np.ndarray, " D"] | None


def read_corridor(path: FilePath) -> tuple[Corridor, Point, Point]:
    """Read a corridor file as (corridor, start, goal). A point that it lacks is None.

    Raises:
        ValueError: naming the file, the entry and the cause.
    """
    with blaming(path):
        return parse_corridor(read_text(path))


def parse_corridor(text: str) -> tuple[Corridor, Point, Point]:
    document = load(text)
    if "coefficients" in document:
        raise ValueError("this is a trajectory, not a corridor")
    require_version(document.get("version", VERSION), VERSION)
    polytopes = entry(document, "polytopes")
    if not isinstance(polytopes, list):
        raise ValueError('polytopes must be a list of {"A": ..., "b": ...}')
    pairs = []
    for index, polytope in enumerate(polytopes):
        with blaming(f"polytope {index}"):
            pairs.append((array(polytope, "A", 2), array(polytope, "b", 1)))
    start, goal = (array(document, k, 1) if k in document else None for k in ("start", "goal"))
    return Corridor.from_halfspaces(pairs), start, goal
