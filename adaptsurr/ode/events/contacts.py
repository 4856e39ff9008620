"""Coming to rest on an event's surface.

After a firing, an event is armed again only once it has left the rounding round zero. A body that no longer rebounds
leaves it on the far side, and would fall through without a firing. That must be told from an event that is meant to be
passed, as a counter's is: an impact's reset stops the motion into the surface, or turns it back.
"""

from __future__ import annotations

import torch
from torch import Tensor

from adaptsurr.basics.tensors import F64, ROUNDOFF
from adaptsurr.ode.steppers.step import Step
from adaptsurr.ode.system import OdeSystem

_STOPPED = 1e-6  # share of the speed into the surface that is left, under which a reset has stopped it
_DRIFT = 10.0  # times the solver's tolerance of the path since the impact, by which sliding along a surface may sink


def is_impact(system: OdeSystem, event: int, time: float, before: Tensor, after: Tensor, side: float) -> bool:
    """Whether a reset from the state `before` to `after` (n_x,) keeps it on the surface, and from crossing that.

    `side` is the event's sign on the side from which it came.
    """
    t, x = torch.full((1, 2), time, dtype=F64), torch.stack([before, after])[None]
    by_t, by_x = (part[0, :, event] for part in system.event_gradients(t, x))
    speed_in, speed_out = (-side * (by_t + (by_x * system.dynamics(t, x, _outputs(system, t, x))[0]).sum(-1))).tolist()
    arrived, left = system.events(t, x)[0, :, event].abs().tolist()
    on_the_surface = left <= 4 * arrived + 8 * ROUNDOFF * (by_x[1] * after).abs().sum().item()
    return on_the_surface and speed_out <= _STOPPED * abs(speed_in) and (speed_in > 0 or speed_out != speed_in)


def has_sunk(system: OdeSystem, event: int, time: float, state: Tensor, step: Step, member: int, rtol: float) -> bool:
    """Whether the step ends further beyond the surface than the solver can have drifted since an impact at `time`."""
    t, x = torch.full((1,), step.t1, dtype=F64), step.x1[member, None]
    by_t, by_x = (part[0, event] for part in system.event_gradients(t, x))
    path = by_t.abs() * (step.t1 - time) + (by_x * (x[0] - state)).abs().sum()
    return bool(system.events(t, x)[0, event].abs() > _DRIFT * rtol * path)


def _outputs(system: OdeSystem, t: Tensor, x: Tensor) -> Tensor:
    """ĝ for one member, without a replay's offset, which is given for all of them."""
    return system.surrogates.predict(system.inputs(t, x))
