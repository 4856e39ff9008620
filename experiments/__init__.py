"""The paper's studies and the benchmarks. Run each from the repository's root: python -m experiments.NAME.

Their problems and references are in testbed/. `measuring` and `kriging` are no studies, but what several share.
"""

import os

# One thread for each process, so that times compare and studies can run side by side.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "WARNING")
