"""An exported graph gives the same values and bounds as its model."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

import adaptsurr as asr
from tests.helpers import integral, tensor, wave

# Run with the standard library, NumPy and onnxruntime alone.
WITHOUT_ADAPTSURR = """
import sys
sys.modules.update(dict.fromkeys(["torch", "adaptsurr", "onnx", "scipy"]))
import numpy, onnxruntime
session = onnxruntime.InferenceSession("g.onnx")
z = numpy.load("z.npy")
numpy.savez("out", many=session.run(["g", "epsilon"], {"z": z}), one=session.run(["g", "epsilon"], {"z": z[:1]}))
"""
SURROGATES = [asr.GaussianProcess(), asr.Polynomial(), asr.NeuralNetwork()]
each_surrogate = pytest.mark.parametrize("surrogate", SURROGATES, ids=lambda surrogate: type(surrogate).__name__)


def assert_graph_agrees(model, z):
    asr.export_onnx(model, "g.onnx")
    np.save("z.npy", z)
    subprocess.run([sys.executable, "-c", WITHOUT_ADAPTSURR], check=True, timeout=120)
    g = model.predict(z).numpy()
    epsilon = model.error_bound(z).numpy()
    for found in np.load("out.npz").values():
        found_g, found_epsilon = found
        n = len(found_g)
        assert found.dtype == np.float64
        assert n in (1, len(z))
        np.testing.assert_allclose(found_g, g[:n], rtol=1e-6)
        # Where ε is next to nothing, it is itself a difference at the level of rounding.
        assert (abs(found_epsilon - epsilon[:n]) <= 1e-6 * epsilon[:n] + 1e-8 * abs(g[:n])).all()


def random_points(low, high):
    shares = torch.rand(1000, len(low), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return tensor(low).lerp(tensor(high), shares)


@each_surrogate
def test_the_graph_keeps_scales_settings_noise_and_names(surrogate):
    problem = integral(
        inputs=lambda t, x: torch.stack([10 ** (5 * t), (t > 0.5).double()]),
        domain=[(0, 1e5), (0, 2)],
        breakpoints=[0.5],
        input_names=["pressure", "flap"],
        output_names=["lift", "rate"],
        input_scales=["log", "integer"],
        output_scales=["linear", "log"],
    )
    truth = lambda z: [3 + np.sin(np.log1p(z[0]) / 2) + z[1], -((1 + z[0]) ** 0.7)]
    model = asr.refine(problem, truth, surrogate, noise=1e-5, budget=8).model
    z = random_points([-1, -0.4], [5.3, 2.4])
    assert_graph_agrees(model, torch.stack([10 ** z[:, 0] - 1, z[:, 1].round()], 1))
    metadata = onnxruntime.InferenceSession("g.onnx").get_modelmeta().custom_metadata_map
    found = [json.loads(metadata[key]) for key in ("input_names", "output_names", "domain")]
    assert found == [["pressure", "flap"], ["lift", "rate"], [[0, 1e5], [0, 2]]]


def test_the_graph_keeps_a_jump():
    result = asr.refine(integral(), lambda z: 2 + np.sin(3 * z[0]) + (z[0] > 0.4), rtol=1e-2)
    assert result.jumps
    assert_graph_agrees(result.model, random_points([-0.2], [1.2]))


@each_surrogate
def test_a_model_fitted_by_hand_is_exported_with_its_domain(surrogate):
    z = random_points([300], [400])
    assert_graph_agrees(surrogate.fit(z[:7], 2 + (z[:7] / 17).sin(), tensor([[300, 400]])), z)
    metadata = onnxruntime.InferenceSession("g.onnx").get_modelmeta().custom_metadata_map
    assert json.loads(metadata["domain"]) == [pytest.approx([300, 400])]


def test_what_holds_code_is_refused():
    model = asr.refine(integral(), wave, asr.Corrected(lambda z: 0 * z[0] + 1), budget=4).model
    for given, message in ((model, "CorrectedModel cannot be exported"), ({"air": model}, "one term at a time")):
        with pytest.raises(asr.InputError, match=message):
            asr.export_onnx(given, "g.onnx")
    assert not Path("g.onnx").exists()


def test_the_command_exports_from_the_folder_of_a_run(cli):
    Path("run").mkdir()
    assert "has no model.npz" in cli("export", "run").err
    assert cli("refine", "problem=zermelo", "out=run").status == cli("export", "run").status == 0
    session = onnxruntime.InferenceSession("run/model.onnx")
    rows = np.loadtxt("run/samples.csv", delimiter=",", skiprows=1)
    assert session.run(["g"], {"z": rows[:, :1]})[0] == pytest.approx(rows[:, 1:], rel=1e-4)
    assert session.get_modelmeta().custom_metadata_map["output_names"] == '["current"]'
