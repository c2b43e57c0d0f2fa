"""The planners."""

from dptraj._plan.result import Plan, Status

__all__ = ["Plan", "Status"]
