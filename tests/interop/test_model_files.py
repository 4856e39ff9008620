"""Models are saved and loaded whole, and those of earlier releases still load."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import adaptsurr as asr
from tests.helpers import ROOT, integral, tensor, wave

Z = tensor([[0.15], [0.6], [1.2]])


@pytest.mark.parametrize("surrogate", [asr.GaussianProcess(), asr.Polynomial(), asr.NeuralNetwork(8)])
def test_a_saved_model_loads_with_the_same_values_and_bounds(surrogate):
    model = asr.refine(integral(), wave, surrogate, budget=6, noise=1e-4).model
    asr.save_model(model, "m")
    loaded = asr.load_model("m")
    torch.testing.assert_close(loaded.predict(Z), model.predict(Z), rtol=1e-12, atol=0)
    torch.testing.assert_close(loaded.error_bound(Z), model.error_bound(Z), rtol=1e-9, atol=0)


@pytest.mark.parametrize("kind", ["gp", "polynomial", "neural"])
def test_format_1_still_loads(kind):
    expected = tensor(json.loads((ROOT / "tests/fixtures/models_1.json").read_text())[kind])
    model = asr.load_model(ROOT / f"tests/fixtures/{kind}_1.npz")
    torch.testing.assert_close(torch.stack([model.predict(Z), model.error_bound(Z)]), expected, rtol=1e-6, atol=0)


def test_a_model_that_the_first_release_pickled_for_mlflow_loads():
    model = pickle.loads((ROOT / "tests/fixtures/corrected_1.pkl").read_bytes())
    expected = tensor(json.loads((ROOT / "tests/fixtures/corrected_1.json").read_text()))
    torch.testing.assert_close(torch.stack([model.predict(Z), model.error_bound(Z)]), expected, rtol=1e-6, atol=0)
    assert model.predict(Z[0]) == pytest.approx(expected[0, 0])


SECOND_RELEASE = json.loads((ROOT / "tests/fixtures/models_2.json").read_text())


@pytest.mark.parametrize("name", SECOND_RELEASE)
def test_the_files_and_pickles_of_the_second_release_load(name):
    (path,) = (ROOT / "tests/fixtures").glob(f"{name}_2.*")
    model = pickle.loads(path.read_bytes()) if path.suffix == ".pkl" else asr.load_model(path)
    found = torch.stack([model.predict(Z), model.error_bound(Z)])
    torch.testing.assert_close(found, tensor(SECOND_RELEASE[name]), rtol=1e-6, atol=0)


def test_other_files_are_refused():
    np.savez("new.npz", manifest=json.dumps({"format": 3}))
    np.savez("pickled.npz", manifest=np.array([{}], dtype=object))
    for path, message in (("new.npz", "format 3"), ("pickled.npz", "not a saved"), ("none.npz", "not a saved")):
        with pytest.raises(asr.InputError, match=message):
            asr.load_model(path)


def test_logged_models_load_in_a_new_process():
    expected = []
    runs = []
    for surrogate in (asr.GaussianProcess(), asr.Corrected(lambda z: 2 * z)):
        logger = asr.MLflowLogger()
        problem = integral(input_names=["a"], output_names=["lift"])
        model = asr.refine(problem, wave, surrogate, budget=6, callbacks=[logger]).model
        expected.append(torch.cat([model.predict(Z), model.error_bound(Z)], 1))
        runs.append(logger.run_id)
    script = f"""
import json, mlflow, pandas
mlflow.set_tracking_uri("sqlite:///mlflow.db")
rows = pandas.DataFrame({{"other": 0, "a": {Z[:, 0].tolist()}}})
tables = [mlflow.pyfunc.load_model(f"runs:/{{run}}/model").predict(rows) for run in {runs}]
print(json.dumps([table[["lift", "lift_epsilon"]].values.tolist() for table in tables]))
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    torch.testing.assert_close(tensor(json.loads(output.splitlines()[-1])), torch.stack(expected))
    assert not list(Path("mlruns", runs[0]).rglob("*.pkl"))
