"""What a command found, and how it is printed."""

import json
import sys
from argparse import Namespace
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dptraj._check import Peak, Report
from dptraj._corridor import Corridor
from dptraj._trajectory import Trajectory

VERSION = 1
# The facts that the text shows, with their labels and units.
_FACTS = {
    "duration": ("duration", "s"),
    "pieces": ("pieces", ""),
    "energy": ("energy", ""),
    "deviation": ("largest deviation", "m"),
    "yaw_deviation": ("in yaw", "rad"),
}


@dataclass
class Outcome:
    """A flight on its way through a command. ``failure`` says why it must not be flown."""

    trajectory: Trajectory
    yaw: Trajectory | None = None
    corridor: Corridor | None = None
    waypoints: np.ndarray | None = None
    report: Report | None = None
    failure: str | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def code(self) -> int:
        return int(self.failure is not None)


def show(outcome: Outcome, options: Namespace) -> None:
    durations = np.asarray(outcome.trajectory.durations)
    facts = {"duration": float(durations.sum()), "pieces": len(durations)} | outcome.facts
    peaks = {} if outcome.report is None else outcome.report.peaks
    if options.json:
        document = {
            "version": VERSION,
            "ok": not outcome.code and all(peak.ok for peak in peaks.values()),
            **{key: _plain(value) for key, value in facts.items()},
            "peaks": {name: _peak_entry(peak) for name, peak in peaks.items()},
            "failure": outcome.failure,
            "notes": outcome.notes,
            "warnings": outcome.warnings,
        }
        print(json.dumps(document, indent=2, allow_nan=False))
    elif not options.quiet:
        for key, (label, unit) in _FACTS.items():
            if key in facts:
                number = f"{facts[key]:{'d' if key == 'pieces' else '.6g'}}"
                print(f"{label:<19}{number} {unit}".rstrip())
        for peak in peaks.values():
            if _worth_a_line(peak, options.command):
                print(_peak_line(peak))
        for note in outcome.notes:
            print(f"note: {note}")
        if "output" in facts:
            print(f"wrote {facts['output']} ({facts['format']})")
        if "plot" in facts:
            print(f"drew {facts['plot']}")
        if options.command == "check" and not outcome.code:
            print("ok")
    sys.stdout.flush()
    for warning in outcome.warnings:
        print(f"dptraj: warning: {warning}", file=sys.stderr)
    if outcome.failure is not None:
        print(f"dptraj: {options.input}: not ok. {outcome.failure}", file=sys.stderr)


def show_error(message: str, as_json: bool) -> None:
    message = " ".join(message.splitlines())
    print(f"dptraj: error: {message}", file=sys.stderr)
    if as_json:
        print(json.dumps({"version": VERSION, "ok": False, "error": message}))


def _plain(value: Any) -> Any:
    """For JSON, which has neither NumPy's types nor infinity."""
    value = np.asarray(value).item()
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _peak_entry(peak: Peak) -> dict[str, Any]:
    keys = ("value", "limit", "unit", "ok", "piece", "time")
    return {key: _plain(getattr(peak, key)) for key in keys}


def _worth_a_line(peak: Peak, command: str) -> bool:
    if not peak.name.endswith("_jump") or not peak.ok:
        return True
    return peak.value > 1e-6 or (command == "check" and peak.name == "position_jump")


def _peak_line(peak: Peak) -> str:
    label = "outside corridor" if peak.name == "corridor" else peak.name.replace("_", " ")
    line = f"{label:<19}{f'{peak.value:.4g} {peak.unit}':<17}"
    if np.isfinite(peak.limit):
        line += f"limit {peak.limit:<8.4g}"
    if not peak.ok:
        line += "BROKEN "
    if not peak.ok or (peak.name.endswith("_jump") and peak.value > 1e-6):
        line += f"in piece {peak.piece} at {peak.time:.4g} s"
    return line.rstrip()
