"""Which lost calls count against a point."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from distributed import KilledWorker

import adaptsurr as asr
from adaptsurr.observations.observation import Observation
from adaptsurr.observations.store import Store
from adaptsurr.simulators import faults
from tests.helpers import integral, wave

PROBLEM = integral(input_names=["a"], output_names=["lift"])


def test_a_call_lost_with_its_neighbour_uses_up_no_try():
    calls = []

    def truth(z):
        calls.append(z[0])
        if calls.count(z[0]) <= 3:  # once with the other, and twice alone
            raise ConnectionResetError("node down")
        return wave(z)

    with ThreadPoolExecutor(1) as executor:
        result = asr.refine(PROBLEM, truth, batch=2, budget=2, executor=executor)
    assert result.failures == ()
    assert len(result.samples) == 2


def test_a_simulators_own_words_do_not_make_a_failure_a_loss():
    calls = []

    def truth(z):
        calls.append(z[0])
        if len(calls) == 1:
            raise ConnectionResetError("node down")
        if z[0] == calls[0]:
            raise asr.SimulatorError("Lost in all 7 mesh levels")
        return wave(z)

    result = asr.refine(PROBLEM, truth, budget=3)
    assert calls.count(calls[0]) == 2
    assert len(result.failures) == 1


def test_a_stored_point_that_was_given_up_too_soon_is_tried_again():
    store = Store("s.db", ["a"], ["lift"])
    store.add_pending([[0.123]], [None])
    for alone in (False, True, True):
        store.record_loss(1, alone, "node down")
    store.record([(1, Observation.of_failure([0.123], "in any words"))])
    result = asr.refine(PROBLEM, wave, budget=2, store="s.db")
    assert result.failures == ()
    assert [0.123] in result.samples.z.tolist()


def test_a_worker_of_the_simulators_own_cluster_may_die():
    error = KilledWorker("solve", SimpleNamespace(address="here"), 0)
    assert isinstance(faults.of_exception(error), faults.Lost)


@pytest.mark.parametrize(
    ("body", "kind"),
    [
        ('{"error": {"type": "ModelNotFound", "message": "No such model, and this is cut sh', faults.Unavailable),
        ('{"error": {"type": "InvalidOutput", "message": "UnsupportedFeature: shock"}}', asr.SimulatorError),
    ],
)
def test_a_servers_error_is_judged_by_its_type(body, kind):
    assert type(faults.of_http_status(400, body, "")) is kind


@pytest.mark.parametrize(("losses", "failures"), [(4, 0), (99, 1)])
def test_a_point_that_was_lost_in_a_spell_of_trouble_is_tried_later(losses, failures):
    calls = []

    def truth(z):
        calls.append(z[0])
        if z[0] == calls[0] and calls.count(z[0]) <= losses:
            raise ConnectionResetError("node down")
        return wave(z)

    assert len(asr.refine(PROBLEM, truth, budget=10).failures) == failures
    assert calls.count(calls[0]) == 5
