"""One term in one round: its fit, on the scales that its trajectory asks for."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from adaptsurr._tensors import F64
from adaptsurr.model import WarmStart
from adaptsurr.refinement.account import Account
from adaptsurr.refinement.calibration import CalibratedModel, calibrate
from adaptsurr.refinement.fitting import Fit, fit
from adaptsurr.refinement.forecast import Forecast
from adaptsurr.refinement.framing import nearby, scales_along
from adaptsurr.refinement.reach import Reach
from adaptsurr.refinement.records import Samples
from adaptsurr.refinement.selection import fit_near, focus_on
from adaptsurr.surrogates.scales import InputScales


class Frame(NamedTuple):
    """What a fit is made for."""

    scales: InputScales
    focus: Tensor | None  # the trajectory round which a large table is fitted


@dataclass(frozen=True, eq=False)
class Part:
    account: Account
    frame: Frame
    fit: Fit
    model: CalibratedModel
    reach: Reach


def stored_frame(account: Account, history: list[Forecast]) -> Frame:
    if not history:
        return Frame(account.first_scales, None)
    focus = torch.tensor(history[-1].focus, dtype=F64) if history[-1].focus else None
    return Frame(_stored_scales(history[-1], account.first_scales), focus)


def scales_to_store(scales: InputScales) -> dict[str, Any]:
    return {field.name: getattr(scales, field.name).tolist() for field in fields(scales)}


def warm_start(account: Account, history: list[Forecast], last: Part | None) -> Fit | None:
    """A warm-started model depends on the fits before it. Repeating them makes a continued run the same run."""
    if account.ledger.large or last:
        return last.fit if last and not account.ledger.large else None
    (z, y), fitted = account.ledger.samples, None
    for n, forecast in sorted({forecast.round: forecast for forecast in history if forecast.round < len(z)}.items()):
        scales, start = _stored_scales(forecast, account.first_scales), fitted is None
        fitted = fit(account.term, account.surrogate, Samples(z[:n], y[:n]), scales, fitted)
        if start and not isinstance(fitted.model, WarmStart):
            return None
    return fitted


def fit_part(account: Account, frame: Frame, warm: Fit | None, last: Part | None) -> Part:
    ledger, reach = account.ledger, account.ledger.reach(frame.scales)
    if last and not ledger.large and last.reach.succeeded.equal(reach.succeeded) and last.frame.scales == frame.scales:
        fitted, least = last.fit, account.noise.new_ones(1)
    else:
        fit_rows = partial(fit, account.term, account.surrogate, inputs=frame.scales, last=warm)
        fitted, least = fit_near(fit_rows, ledger.samples, ledger.own, frame.focus, reach, account.noise)
    model = calibrate(fitted, ledger.tests(account.surrogate_name), account.noise, ledger.domain, least)
    return Part(account, frame, fitted, model, reach)


def would_fit(part: Part, z: Tensor) -> bool:
    """Whether samples at all these inputs (m, n_z) would be near enough to the part's window to be fitted."""
    middle = part.frame.scales.window.mean(1)
    return bool(nearby(part.frame.scales, part.reach.domain, torch.cat([middle[None], part.reach.clip(z)])).all())


def reframed(part: Part, z: Tensor, weights: Tensor | None) -> Frame:
    """For the trajectory's inputs (m, n_z) and their weights in the answer. It is `part.frame` if that still suits."""
    ledger, reach, (scales, focus) = part.account.ledger, part.reach, part.frame
    wanted = scales_along(part.account.term, z, weights, part.fit.samples if ledger.large else ledger.samples, scales)
    if ledger.large and (focus is None or not reach.on_path(reach.clip(z), focus).all()):
        return Frame(wanted, focus_on(z, reach))
    return part.frame if wanted == scales else Frame(wanted, focus)


def _stored_scales(forecast: Forecast, first: InputScales) -> InputScales:
    """Within the domain, which may have changed since."""
    if forecast.scales is None:
        return first
    window, small = (torch.tensor(forecast.scales[key], dtype=F64) for key in ("window", "small"))
    inside = (window[:, :1] >= first.window[:, :1]) & (window[:, 1:] <= first.window[:, 1:])
    return InputScales(torch.where(inside, window, first.window), small, torch.tensor(forecast.scales["whole"]))
