"""The planners."""

from dptraj._plan.api import plan_corridor, plan_waypoints
from dptraj._plan.result import Plan, Status

__all__ = ["Plan", "Status", "plan_corridor", "plan_waypoints"]
