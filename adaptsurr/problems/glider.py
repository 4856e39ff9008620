"""A small glider flies for a minute. g is the lift and drag of its NACA 2412 section, from the program XFOIL."""

import os
import re
import shutil

import torch
from torch import Tensor

import adaptsurr as asr

CHORD = 0.25  # m
VISCOSITY = 1.5e-5  # m²/s
WING_LOADING = 8.0  # kg/m²
ASPECT_RATIO = 16.0
GRAVITY = 9.81

_KEYSTROKES = """\
NACA 2412
PANE
OPER
VISC {reynolds}
ITER 200
PACC
polar.txt

ALFA {alpha}

QUIT
"""


def dynamics(t: Tensor, x: Tensor, g: Tensor) -> Tensor:
    speed, angle, _ = x.unbind()
    pressure = 0.5 * 1.2 / WING_LOADING * speed * speed
    lift = 0.9 * g[0]
    drag = g[1] + 0.008 + lift * lift / (0.9 * ASPECT_RATIO * torch.pi)
    sin, cos = torch.sin(angle), torch.cos(angle)
    return torch.stack([-pressure * drag - GRAVITY * sin, (pressure * lift - GRAVITY * cos) / speed, speed * sin])


def problem() -> asr.Problem:
    """The QoI is the final height in m. The angle of attack is in degrees."""
    return asr.Problem(
        dynamics=dynamics,
        x0=[22.0, 0.0, 0.0],
        t_span=(0.0, 60.0),
        inputs=lambda t, x: torch.stack([4 - 3 * torch.cos(torch.pi / 60 * t), CHORD / VISCOSITY * x[0]]),
        domain=[(-2.0, 10.0), (1e5, 6e5)],
        qoi=asr.QoI(terminal=lambda x: x[2]),
        state_names=["speed", "path_angle", "height"],
        input_names=["alpha", "reynolds"],
        output_names=["c_lift", "c_drag"],
    )


def xfoil() -> asr.Command:
    """The true g. Debian's XFOIL crashes with its graphics off, so it gets a virtual screen where there is none."""
    screen = [] if os.environ.get("DISPLAY") else ["xvfb-run", "-a"]
    if not all(map(shutil.which, [*screen[:1], "xfoil"])):
        raise asr.InputError("glider needs XFOIL. On Debian: apt-get install xfoil xvfb xauth xfonts-base")
    return asr.Command([*screen, "xfoil"], stdin=_KEYSTROKES, output_file="polar.txt", parse=read_polar, timeout=30)


def read_polar(text: str) -> list[float]:
    """XFOIL adds a row under the dashes, alpha CL CD ..., only if it has converged."""
    row = re.split(r"-{6,}", text)[-1].split()
    if not row:
        raise ValueError("XFOIL did not converge")
    return [float(row[1]), float(row[2])]
