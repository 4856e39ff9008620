import io
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from playwright.sync_api import sync_playwright

import adaptsurr as asr
from tests.helpers import integral, program, tensor, wave

MARKUP = r"<img src=x onerror=alert(1)> $\nope{$"


def failing(z):
    if z[0] > 0.5:
        raise RuntimeError(MARKUP)
    return wave(z)


def six_inputs():
    problem = asr.Problem(
        lambda t, x, g: -g * x, torch.rand(3, 6, generator=torch.Generator().manual_seed(0)), (0, 1), lambda t, x: x,
        [(0, 1)] * 6, asr.QoI(lambda x: x[:2]),
    )  # fmt: skip
    return asr.refine(problem, lambda z: 1 + np.sin(z.sum()), budget=6)


RUNS = {
    "converged": lambda: asr.refine(integral(), wave, goal="trajectory"),
    "blocked": lambda: asr.refine(integral(input_names=[MARKUP], state_names=[MARKUP]), failing),
    "budget": six_inputs,
}


@pytest.fixture(scope="module")
def browser():
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"), args=quiet)


def opened(browser, result):
    """The page, once it has loaded with no error and no request."""
    asr.write_report(result, "report.html", title=MARKUP)
    page, url, events = browser.new_page(), Path("report.html").absolute().as_uri(), []
    page.on("request", lambda request: events.append(request.url))
    for kind in ("console", "pageerror", "dialog"):
        page.on(kind, lambda event: events.append(event))
    page.goto(url)
    assert events == [url]
    return page


@pytest.mark.parametrize("status", RUNS)
def test_in_a_browser(browser, status):
    page = opened(browser, RUNS[status]())
    assert page.inner_text("h1") == f"{MARKUP}: {status}"
    assert "Next:" in page.inner_text("header")
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 500)") == [True] * 6


def test_a_run_with_no_sample(browser):
    assert "No answer yet" in opened(browser, asr.refine(integral(), wave, budget=0)).inner_text("header")


def test_the_convergence_plot_shows_each_rounds_bound():
    result = asr.refine(integral(), wave)
    assert list(asr.plots.convergence(result).axes[0].lines[0].get_ydata()) == [r.bound for r in result.rounds]


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_the_running_query_on_a_terminal_only(terminal):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda self: terminal})()
    progress = asr.Progress(stream)
    progress.on_query(tensor([[0.25]]))
    for _ in range(200 if terminal else 10):
        time.sleep(0.05 * (not stream.getvalue()))
    progress.on_abort(KeyboardInterrupt())
    assert ("querying z = [0.25]" in stream.getvalue()) if terminal else not stream.getvalue()
