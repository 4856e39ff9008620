"""The typed configuration. Hydra refuses unknown keys and wrong types against it."""

from dataclasses import dataclass
from typing import Any


@dataclass
class Config:
    """Every option of the command line, with its default. docs/reference.md says what each does."""

    # Objects, each a Hydra `_target_` from a group in conf/.
    problem: Any = None
    truth: Any = None
    model: Any = None
    surrogate: Any = None
    surrogates: Any = None  # by term, for those that do not use `surrogate`
    acquisition: Any = None
    executor: Any = None

    # The options of `refine`. The untyped ones are a number or a list, and `refine` checks them.
    rtol: Any = 1e-3
    atol: Any = 0.0
    noise: Any = 0.0
    stochastic: Any = False
    confidence: float = 0.997
    goal: str = "qoi"
    Q: Any = None
    budget: int = 100
    batch: int = 1
    seed: int = 0
    timeout: float | None = None
    retry: bool = False
    data: Any = None  # these two are paths, or with terms dicts of them
    store: Any = None
    term: str | None = None  # whose `data` it is, or whose points `ask` prints

    # The further options of `optimize`. With an objective, `ask` and `tell` optimise too.
    maximize: str | None = None
    minimize: str | None = None
    constraints: Any = None
    final_time: Any = None

    size: float = 0.01  # of the paper's perturbed models, for `analyze`
    out: str = "outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}"
    experiment: str = "adaptsurr"  # in MLflow
