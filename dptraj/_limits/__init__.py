"""Limits: the table of them, and what each kind means to the checker and the planners."""

from dptraj._limits.allocation import allocate_durations
from dptraj._limits.table import ROWS, Limits, Row, given, validate_limits

__all__ = ["ROWS", "Limits", "Row", "allocate_durations", "given", "validate_limits"]
