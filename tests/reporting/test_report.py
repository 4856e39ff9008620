"""report.html, as a browser shows it."""

from pathlib import Path

import numpy as np
import pytest
import torch
from playwright.sync_api import sync_playwright

import adaptsurr as asr
from tests.helpers import integral, program, wave

# A name that would do harm if it were read as HTML, or as one of Matplotlib's formulas.
MARKUP = r"<img src=x onerror=alert(1)> $\nope{$"


def fails_with_markup(z):
    if z[0] > 0.5:
        raise RuntimeError(MARKUP)
    return wave(z)


def ensemble_with_six_inputs():
    problem = asr.Problem(
        dynamics=lambda t, x, g: -g * x,
        x0=torch.rand(3, 6, generator=torch.Generator().manual_seed(0)),
        t_span=(0, 1),
        inputs=lambda t, x: x,
        domain=[(0, 1)] * 6,
        qoi=asr.QoI(terminal=lambda x: x[:2]),
    )
    return asr.refine(problem, lambda z: 1 + np.sin(z.sum()), budget=6)


RUN_WITH_STATUS = {
    "converged": lambda: asr.refine(integral(), wave, goal="trajectory"),
    "blocked": lambda: asr.refine(integral(input_names=[MARKUP], state_names=[MARKUP]), fails_with_markup),
    "budget": ensemble_with_six_inputs,
}


@pytest.fixture(scope="module")
def browser():
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"), args=quiet)


def opened(browser, result):
    """Return the report's page, once it has loaded with no error and no request."""
    asr.write_report(result, "report.html", title=MARKUP)
    page = browser.new_page()
    url = Path("report.html").absolute().as_uri()
    events = []
    page.on("request", lambda request: events.append(request.url))
    for kind in ("console", "pageerror", "dialog"):
        page.on(kind, lambda event: events.append(event))
    page.goto(url)
    assert events == [url]
    return page


@pytest.mark.parametrize("status", RUN_WITH_STATUS)
def test_the_report_shows_its_status_its_next_step_and_six_pictures(browser, status):
    page = opened(browser, RUN_WITH_STATUS[status]())
    assert page.inner_text("h1") == f"{MARKUP}: {status}"
    assert "Next:" in page.inner_text("header")
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 500)") == [True] * 6


def test_a_run_with_no_sample_says_that_it_has_no_answer(browser):
    page = opened(browser, asr.refine(integral(), wave, budget=0))
    assert "No answer yet" in page.inner_text("header")


def test_a_programs_report_has_its_reruns_and_nothing_over_time(browser):
    script = asr.Program(lambda g: g(np.linspace(0, 1, 50)[:, None]).mean(), domain=[(0, 1)], input_names=[MARKUP])
    result = asr.refine(script, wave)
    page = opened(browser, result)
    assert f"{result.n_queries} queries and {result.n_reruns} reruns in" in page.inner_text("header")
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 500)") == [True] * 5
    assert "States" not in page.locator("h2").all_inner_texts()
    assert page.locator("th").all_inner_texts()[:3] == ["share", MARKUP, "output"]

    assert "No answer yet" in opened(browser, asr.refine(script, wave, budget=0)).inner_text("header")
