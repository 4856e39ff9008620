"""Which outputs to fit as logarithms.

An output that is left to "auto" is logarithmic if its samples share a sign, span a wide range, and have more
evidence that way. Each evidence is taken to the user's units, by the Jacobian of its scale, so that the two compare.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from adaptsurr.basics.formatting import format_point
from adaptsurr.basics.spacing import evenly_spaced
from adaptsurr.descriptions.terms import TermSpec
from adaptsurr.errors import InputError
from adaptsurr.fitting.screening import MOST_SCREENED, screen
from adaptsurr.observations.samples import Samples
from adaptsurr.surrogates.scales import InputScales, OutputScales
from adaptsurr.surrogates.scaling import output_spread

_WIDE_RANGE = 10.0  # the largest sample over the smallest. Over a narrower range, a logarithm changes little


@dataclass(frozen=True)
class Targets:
    """What a surrogate has to learn: the samples' outputs, less a baseline if it has one.

    Attributes:
        term: The term, which has the scale that the user asked for each output: "auto", "linear" or "log".
        samples: The samples, in the user's units.
        baseline: The values (n, n_g) of a `Corrected` surrogate's cheap formula at the samples, or None.
    """

    term: TermSpec
    samples: Samples
    baseline: Tensor | None = None

    def scaled(self, outputs: OutputScales) -> Tensor:
        """Return the targets (n, n_g) on these scales."""
        scaled_y = outputs.forward(self.samples.y)
        return scaled_y if self.baseline is None else scaled_y - outputs.forward(self.baseline)

    def requested_scales(self) -> OutputScales:
        """Return the scales with only the logarithms that the user asked for. Raise InputError if one cannot be."""
        requested = self._asked_for("log")
        impossible = (requested & ~_keeps_one_sign(self._values_and_baseline())).nonzero()
        if len(impossible):
            raise self._sign_error(output=int(impossible[0]))
        return OutputScales.of(self.samples.y, requested)

    def best_scales(self, inputs: InputScales) -> OutputScales:
        """Return the scales with the requested logarithms, and those that the evidence favours."""
        required, allowed = self._possible_logarithms()
        if required.equal(allowed):
            return OutputScales.of(self.samples.y, required)
        favoured = self._log_evidence(inputs, allowed) > self._log_evidence(inputs, required)
        return OutputScales.of(self.samples.y, required | (allowed & favoured))

    def best_log_evidence(self, inputs: InputScales) -> float:
        """Return the log evidence of all the outputs together, each on the better of the scales that it may have."""
        required, allowed = self._possible_logarithms()
        log_evidence = self._log_evidence(inputs, allowed)
        if not required.equal(allowed):
            log_evidence = log_evidence.maximum(self._log_evidence(inputs, required))
        return log_evidence.sum().item()

    def _possible_logarithms(self) -> tuple[Tensor, Tensor]:
        """Return the masks (n_g,) of the outputs that must be logarithms, and of those that may be."""
        sizes = self.samples.y.abs()
        has_wide_range = sizes.amax(0) > _WIDE_RANGE * sizes.amin(0)
        keeps_sign = _keeps_one_sign(self._values_and_baseline())
        required = keeps_sign & self._asked_for("log")
        optional = keeps_sign & self._asked_for("auto") & has_wide_range
        return required, required | optional

    def _log_evidence(self, inputs: InputScales, is_log: Tensor) -> Tensor:
        """Return each output's log evidence (n_g,) in the user's units, if those marked are fitted as logarithms."""
        outputs = OutputScales.of(self.samples.y, is_log)
        n = len(self.samples)
        rows = evenly_spaced(n, MOST_SCREENED) if n > MOST_SCREENED else slice(None)
        u = inputs.to_unit(self.samples.z)[rows]
        targets = self.scaled(outputs)[rows]
        spread = output_spread(targets)
        v = (targets - targets.mean(0)) / spread
        log_jacobian = (outputs.slope(self.samples.y[rows]) * spread).log().sum(0)  # of y with respect to v
        return torch.from_numpy(screen(u.numpy(), v.numpy()).log_evidence) - log_jacobian

    def _asked_for(self, scale: str) -> Tensor:
        """Return the mask (n_g,) of the outputs for which the user named this scale."""
        return torch.tensor([asked == scale for asked in self.term.output_scales(self.samples.y.shape[1])])

    def _values_and_baseline(self) -> Tensor:
        """Return all the values that a logarithm would be taken of: the n samples, then any baseline's n rows."""
        return self.samples.y if self.baseline is None else torch.cat([self.samples.y, self.baseline])

    def _sign_error(self, output: int) -> InputError:
        n, n_g = self.samples.y.shape
        values = self._values_and_baseline()[:, output]
        has_other_sign = values * values.median().sign() <= 0
        row = int(has_other_sign.nonzero()[0])
        culprit = "it" if row < n else "cheap"
        point = format_point(self.term.input_labels, self.samples.z[row % n])
        return InputError(
            f'output_scales has "log" for {self.term.output_labels(n_g)[output]}, which must then keep one sign, but '
            f'{culprit} is {values[row]:.6g} at {point}. Use "auto".'
        )


def _keeps_one_sign(y: Tensor) -> Tensor:
    """Return whether each column of y (n, n_g) is all positive or all negative."""
    return (y > 0).all(0) | (y < 0).all(0)
