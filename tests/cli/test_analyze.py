"""adaptsurr analyze, on a problem's own model."""

import json
from pathlib import Path

import pytest


@pytest.mark.parametrize(("size", "bound", "warned"), [(0.01, 131.51, False), (0.1, 1038.46, True)])
def test_it_gives_bounds_and_regions_and_warns_if_first_order_is_not_enough(cli, size, bound, warned):
    outcome = cli("analyze", "problem=hypersonic", f"size={size}", "out=run")
    result = json.loads(Path("run/result.json").read_text())
    assert outcome.status == 0
    assert result["bound"] == pytest.approx(bound, rel=1e-3)
    assert ("first order is not enough" in outcome.err) == warned
    assert outcome.out.count("Regions by their share") == 2
    assert sum(region["share"] for region in result["regions"]["trajectory"]) == pytest.approx(1)


def test_a_problem_without_a_model_asks_for_data(cli):
    outcome = cli("analyze", "problem=glide")
    assert outcome.status == 2
    assert "data=FILE" in outcome.err
