"""Tracking in MLflow, which must never cost a run: trouble with it is a warning, and the run goes on."""

from adaptsurr.reporting.tracking.tracked_run import TrackedRun

__all__ = ["TrackedRun"]
