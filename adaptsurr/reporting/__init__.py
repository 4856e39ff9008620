"""Callbacks and views: progress, files, MLflow, plots and the report."""
