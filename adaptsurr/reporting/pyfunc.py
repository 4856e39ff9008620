"""A fitted model as an MLflow pyfunc.

MLflow keeps a copy of this file with each model, and runs it to load one, so it uses only public names. A model that
holds a user's code is pickled instead, and such pickles name `SurrogateModel` in this module, so it cannot move.
"""

from __future__ import annotations

from typing import Any

import mlflow
import numpy as np
import pandas as pd
import torch

import adaptsurr as asr


class SurrogateModel(mlflow.pyfunc.PythonModel):
    """Takes rows of inputs, by name or in order. Returns each output, and its calibrated ε as NAME_epsilon."""

    def __init__(self, model: Any = None) -> None:
        self.model = model

    def load_context(self, context: Any) -> None:
        """Read the columns' names, and the model's file unless the model came in a pickle."""
        self.inputs = context.model_config["inputs"]
        self.outputs = context.model_config["outputs"]
        if self.model is None:
            self.model = asr.load_model(context.artifacts["model"])

    def predict(self, context, model_input, params=None):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN201
        # MLflow would read annotations here as a schema.
        rows = pd.DataFrame(model_input)
        if any(isinstance(name, str) for name in rows.columns):
            rows = rows[self.inputs]
        z = torch.tensor(rows.to_numpy(dtype=np.float64))
        if z.shape[1] != len(self.inputs):
            raise asr.InputError(f"Expected rows of {self.inputs}; got shape {tuple(z.shape)}.")
        values = torch.cat([self.model.predict(z), self.model.error_bound(z)], 1).detach().numpy()
        epsilon_names = [f"{name}_epsilon" for name in self.outputs]
        return pd.DataFrame(values, index=rows.index, columns=[*self.outputs, *epsilon_names])


mlflow.models.set_model(SurrogateModel())
