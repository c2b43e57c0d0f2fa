"""The feasibility checker."""

from dptraj._check.api import check, examine
from dptraj._check.report import Peak, Report

__all__ = ["Peak", "Report", "check", "examine"]
