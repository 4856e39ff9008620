"""Bound what a surrogate's error does to an ODE's answer, and call the true model only where it matters."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from adaptsurr.former_modules import register_former_modules

__version__ = "0.1.0"

register_former_modules()

# Names load on first use, so that `adaptsurr --help` does not wait for torch.
_HOMES = {
    "analysis.analysis": ["Analysis", "TrajectoryBound"],
    "analysis.analyze": ["analyze"],
    "errors": ["AdaptsurrError", "InputError", "IntegrationError", "SimulatorError"],
    "interop.model_files": ["load_model", "save_model"],
    "interop.onnx.export": ["export_onnx"],
    "observations.estimate": ["Estimate"],
    "observations.samples": ["Samples"],
    "optimisation.optimum": ["Optimum"],
    "optimisation.optimize": ["Optimization", "optimize"],
    "refinement.stopping.verdict": ["Status"],
    "refinement.summary": ["Round"],
    "reporting.tracking.logger": ["MLflowLogger"],
    "reporting.progress": ["Progress"],
    "reporting.report": ["write_report"],
    "runs.ask_and_tell": ["Refinement"],
    "runs.callbacks": ["Callback"],
    "runs.refine": ["refine"],
    "simulators.command": ["Command"],
    "simulators.umbridge": ["UMBridge"],
    "statement.answers": ["At", "Peak", "QoI"],
    "statement.control": ["Control"],
    "statement.events": ["Event"],
    "statement.problem": ["Problem"],
    "statement.program": ["Program"],
    "statement.terms": ["Term"],
    "statement.variables": ["Variable"],
    "surrogates.corrected": ["Corrected"],
    "surrogates.gaussian_process": ["GaussianProcess"],
    "surrogates.interface": ["Approximation", "LookAhead", "Model", "Surrogate"],
    "surrogates.neural_network": ["NeuralNetwork"],
    "surrogates.polynomial": ["Polynomial"],
    "surrogates.sklearn_regressor": ["SklearnRegressor"],
    "systems.result": ["Result"],
}
_MODULES = {"plots": "reporting.plots", "testing": "testing"}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)


if TYPE_CHECKING:  # A checker must not see __getattr__, which would make any misspelt name valid.
    from adaptsurr import testing as testing
    from adaptsurr.analysis.analysis import Analysis as Analysis, TrajectoryBound as TrajectoryBound
    from adaptsurr.analysis.analyze import analyze as analyze
    from adaptsurr.errors import (
        AdaptsurrError as AdaptsurrError,
        InputError as InputError,
        IntegrationError as IntegrationError,
        SimulatorError as SimulatorError,
    )
    from adaptsurr.interop.model_files import load_model as load_model, save_model as save_model
    from adaptsurr.interop.onnx.export import export_onnx as export_onnx
    from adaptsurr.observations.estimate import Estimate as Estimate
    from adaptsurr.observations.samples import Samples as Samples
    from adaptsurr.optimisation.optimize import Optimization as Optimization, optimize as optimize
    from adaptsurr.optimisation.optimum import Optimum as Optimum
    from adaptsurr.refinement.stopping.verdict import Status as Status
    from adaptsurr.refinement.summary import Round as Round
    from adaptsurr.reporting import plots as plots
    from adaptsurr.reporting.progress import Progress as Progress
    from adaptsurr.reporting.report import write_report as write_report
    from adaptsurr.reporting.tracking.logger import MLflowLogger as MLflowLogger
    from adaptsurr.runs.ask_and_tell import Refinement as Refinement
    from adaptsurr.runs.callbacks import Callback as Callback
    from adaptsurr.runs.refine import refine as refine
    from adaptsurr.simulators.command import Command as Command
    from adaptsurr.simulators.umbridge import UMBridge as UMBridge
    from adaptsurr.statement.answers import At as At, Peak as Peak, QoI as QoI
    from adaptsurr.statement.control import Control as Control
    from adaptsurr.statement.events import Event as Event
    from adaptsurr.statement.problem import Problem as Problem
    from adaptsurr.statement.program import Program as Program
    from adaptsurr.statement.terms import Term as Term
    from adaptsurr.statement.variables import Variable as Variable
    from adaptsurr.surrogates.corrected import Corrected as Corrected
    from adaptsurr.surrogates.gaussian_process import GaussianProcess as GaussianProcess
    from adaptsurr.surrogates.interface import (
        Approximation as Approximation,
        LookAhead as LookAhead,
        Model as Model,
        Surrogate as Surrogate,
    )
    from adaptsurr.surrogates.neural_network import NeuralNetwork as NeuralNetwork
    from adaptsurr.surrogates.polynomial import Polynomial as Polynomial
    from adaptsurr.surrogates.sklearn_regressor import SklearnRegressor as SklearnRegressor
    from adaptsurr.systems.result import Result as Result
else:

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return import_module(f"adaptsurr.{_MODULES[name]}")
        if name not in _HOME_OF:
            raise AttributeError(f"module 'adaptsurr' has no attribute {name!r}")
        return getattr(import_module(f"adaptsurr.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_MODULES, "__version__"]
