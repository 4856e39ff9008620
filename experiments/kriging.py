"""SMT's kriging on a Latin hypercube, which is a peer both for refining and for optimising."""

import numpy as np
from smt.sampling_methods import LHS
from smt.surrogate_models import KRG

_FIRST_THETA = 1e-2  # SMT's default start for the inverse squared lengths


def latin_hypercube(domain: np.ndarray, size: int, seed: int) -> np.ndarray:
    """Return a maximin design (size, n_z) in the domain (n_z, 2)."""
    return LHS(xlimits=domain, criterion="maximin", seed=seed)(size)


class Kriging:
    """One model for each output, fitted to the inputs z (n, n_z) and the values y (n, n_g)."""

    def __init__(self, z: np.ndarray, y: np.ndarray, seed: int) -> None:
        self.models = []
        for column in y.T:
            model = KRG(theta0=[_FIRST_THETA], print_global=False, seed=seed)
            model.set_training_values(z, column)
            model.train()
            self.models.append(model)

    def at_point(self, z: np.ndarray) -> list[float]:
        return [model.predict_values(z[None]).item() for model in self.models]

    def at_columns(self, z: np.ndarray) -> list[np.ndarray]:
        """Return each output at the points z (n_z, n)."""
        return [model.predict_values(z.T)[:, 0] for model in self.models]
