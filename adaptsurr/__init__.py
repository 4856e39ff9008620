"""Bound what a surrogate's error does to an ODE's answer, and call the true model only where it matters."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `adaptsurr --help` does not wait for torch.
_HOMES = {
    "analysis.analysis": ["Analysis", "TrajectoryBound", "analyze"],
    "control": ["Control"],
    "errors": ["AdaptsurrError", "InputError", "IntegrationError", "SimulatorError"],
    "model": ["Approximation", "LookAhead", "Model", "Surrogate"],
    "problem": ["Problem", "QoI"],
    "refinement.loop": ["Refinement"],
    "refinement.result": ["Callback", "Result", "Round", "Samples", "Status"],
    "refinement.runner": ["refine"],
    "reporting.mlflow_logger": ["MLflowLogger"],
    "reporting.progress": ["Progress"],
    "reporting.report": ["write_report"],
    "saving": ["load_model", "save_model"],
    "simulators.command": ["Command"],
    "simulators.umbridge": ["UMBridge"],
    "surrogates.corrected": ["Corrected"],
    "surrogates.gaussian_process": ["GaussianProcess"],
    "surrogates.neural_network": ["NeuralNetwork"],
    "surrogates.polynomial": ["Polynomial"],
    "surrogates.sklearn_regressor": ["SklearnRegressor"],
}
_MODULES = {"plots": "reporting.plots", "testing": "testing"}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"adaptsurr.{_MODULES[name]}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'adaptsurr' has no attribute {name!r}")
    return getattr(import_module(f"adaptsurr.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_MODULES, "__version__"]
