"""What shows a run: progress, files, the report with its plots, and tracking in MLflow."""
