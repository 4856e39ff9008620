"""Whether a surrogate is given the logarithmic scales that the loop would choose, or only those that the user set.

A surrogate with a formula in the user's units built in is spoilt by any other scales. It says which kind it is by
its attribute `unit_free`. A plug-in may lack that, and is then tried both ways.
"""

from __future__ import annotations

from dataclasses import replace

import torch

from adaptsurr.descriptions.terms import TermSpec
from adaptsurr.errors import InputError
from adaptsurr.fitting.choosing_scales import with_requested_logarithms_only
from adaptsurr.fitting.fitter import Fitter, Scales
from adaptsurr.observations.samples import Samples
from adaptsurr.surrogates.interface import Surrogate
from adaptsurr.surrogates.scales import InputScales, OutputScales
from adaptsurr.surrogates.scaling import output_spread

_FOLDS = 3  # few, since each costs two fits in every round
_CLEARLY_BETTER = 10.0  # times, that a plug-in must do in the user's units to be left in them. Less could be chance


class ScalePolicy:
    """The policy for a surrogate that is unit-free: it takes whatever scales and window the loop chooses."""

    refusal: type[Exception] = InputError
    """What the surrogate raises if it cannot fit a few samples, such as those on one side of a jump."""

    def allowed_inputs(self, term: TermSpec, inputs: InputScales) -> InputScales:
        """Return as much of the loop's input scales and window as the surrogate could be given."""
        return inputs

    def choose(self, fitter: Fitter, samples: Samples, preferred: Scales, requested: Scales) -> Scales:
        """Return either the loop's `preferred` scales, or those with only the logarithms that the user `requested`."""
        return preferred


class _UsersUnitsPolicy(ScalePolicy):
    """For a surrogate that is not unit-free. It gets the whole domain, and only the scales that the user set."""

    def allowed_inputs(self, term: TermSpec, inputs: InputScales) -> InputScales:
        return replace(with_requested_logarithms_only(term, inputs), window=term.domain)

    def choose(self, fitter: Fitter, samples: Samples, preferred: Scales, requested: Scales) -> Scales:
        return requested


class _CrossValidatedPolicy(ScalePolicy):
    """For a plug-in that does not say. Cross-validation shows whether it has a formula in the user's units."""

    refusal = Exception

    def choose(self, fitter: Fitter, samples: Samples, preferred: Scales, requested: Scales) -> Scales:
        if not preferred.any_log:
            return preferred
        preferred_error = _cross_validation_error(fitter, samples, preferred, measured_on=preferred.outputs)
        if preferred_error == torch.inf:
            return requested
        requested_error = _cross_validation_error(fitter, samples, requested, measured_on=preferred.outputs)
        return requested if _CLEARLY_BETTER * requested_error < preferred_error else preferred


def scale_policy_for(surrogate: Surrogate) -> ScalePolicy:
    unit_free = getattr(surrogate, "unit_free", None)
    if unit_free is None:
        return _CrossValidatedPolicy()
    return _UsersUnitsPolicy() if unit_free is False else ScalePolicy()


def _cross_validation_error(fitter: Fitter, samples: Samples, scales: Scales, measured_on: OutputScales) -> float:
    """Return the sum of the held-out errors of fits on `scales`, in spreads. It is infinite if a fit fails."""
    n = len(samples)
    spread = output_spread(measured_on.forward(samples.y))
    total = samples.y.new_zeros(())
    try:
        for fold in range(min(_FOLDS, n)):
            is_held_out = torch.arange(n) % _FOLDS == fold
            held_out = samples.subset(is_held_out)
            training = samples.subset(~is_held_out) if n > 1 else held_out  # one sample has to test itself
            predicted = fitter.fit(training, scales).predict(held_out.z)
            errors = (measured_on.forward(predicted) - measured_on.forward(held_out.y)).abs()
            total += (errors / spread).sum()
    except Exception:  # as when the plug-in takes the logarithm of what is one already
        return torch.inf
    return total.nan_to_num(nan=torch.inf, posinf=torch.inf).item()
