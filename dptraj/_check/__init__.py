"""The feasibility checker."""

from dptraj._check.api import check, examine_now
from dptraj._check.examination import examine
from dptraj._check.report import Peak, Report

__all__ = ["Peak", "Report", "check", "examine", "examine_now"]
