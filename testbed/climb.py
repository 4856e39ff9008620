"""Bryson's supersonic interceptor: the least time to climb to 20 km and arrive level at Mach 1.

`experiments.climb_reference` prints its optimum by CasADi on the true g.

The aircraft's numbers, the aerodynamic fits and the thrust table are those
of the `min_time_climb` example of OpenMDAO's Dymos, with the thrust rounded to whole pounds. The formulas take `math`
as `numpy`, `torch` or `casadi`.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

import adaptsurr as asr
from testbed.designs import Design, final
from testbed.optimal_control.control_problem import ControlProblem, Output

GRAVITY = 9.80665  # m/s²
WING_AREA = 49.2386  # m²
SPECIFIC_IMPULSE = 1600.0  # s
START = (0.0, 100.0, 135.964, 0.0, 19030.468)  # range, altitude, speed, path angle and mass, in SI units
LOWEST_ALTITUDE = 100.0  # m
FINAL_ALTITUDE = 20_000.0  # m
MOST_ALPHA = float(np.radians(8))
FINAL_TIME = (50.0, 400.0)  # s

_FOOT = 0.3048  # m
_POUND = 4.4482216  # N
_TABLE_ALTITUDES = _FOOT * 1000 * np.array([0, 5, 10, 15, 20, 25, 30, 40, 50, 70])
_TABLE_MACHS = np.linspace(0, 1.8, 10)
# A row for each altitude, and a column for each Mach number.
_TABLE_THRUSTS = _POUND * np.array(
    [
        [30210, 26880, 28242, 31585, 34915, 36960, 37167, 35701, 33449, 32017],
        [28391, 25006, 25144, 27434, 30724, 34082, 36796, 38375, 38548, 37264],
        [24465, 22129, 22006, 23723, 26812, 30708, 34750, 38178, 40140, 39683],
        [19554, 18778, 18952, 20404, 23188, 27083, 31597, 35962, 39140, 39817],
        [14555, 15376, 16080, 17434, 19855, 23410, 27821, 32460, 36348, 38163],
        [10137, 12241, 13458, 14772, 16812, 19856, 23823, 28283, 32448, 35178],
        [6743, 9587, 11124, 12379, 14057, 16546, 19917, 23925, 28005, 31275],
        [3663, 6044, 7336, 8269, 9372, 10977, 13220, 16038, 19169, 22155],
        [4320, 4344, 4455, 4866, 5691, 6949, 8559, 10344, 12033, 13252],
        [-5277, -3566, -1934, -514, 609, 1404, 1891, 2142, 2280, 2481],
    ]
)
MACH_DOMAIN = (0.1, 1.8)
ALTITUDE_DOMAIN = (0.0, float(_TABLE_ALTITUDES[-1]))

_SUPERSONIC = 1.15  # the Mach number at which the transonic fits give way to straight lines, with a slight kink
_TRANSONIC_WIDTH = 0.06  # in Mach number

# The 1976 standard atmosphere's two lowest layers.
_EARTH_RADIUS = 6_356_766.0  # m
_GAS_CONSTANT = 287.053  # J/(kg K)
_HEAT_CAPACITY_RATIO = 1.4
_SEA_LEVEL_TEMPERATURE = 288.15  # K
_SEA_LEVEL_PRESSURE = 101_325.0  # Pa
_LAPSE_RATE = 0.0065  # K/m
_TROPOPAUSE = 11_000.0  # m
_TROPOPAUSE_ROUNDING = 100.0  # m, so that the dynamics have second derivatives


def atmosphere(math: Any, altitude: Any) -> tuple[Any, Any]:
    """Return the density in kg/m³ and the speed of sound in m/s."""
    geopotential = altitude * _EARTH_RADIUS / (_EARTH_RADIUS + altitude)
    excess = geopotential - _TROPOPAUSE
    in_stratosphere = (excess + math.sqrt(excess**2 + _TROPOPAUSE_ROUNDING**2)) / 2
    temperature = _SEA_LEVEL_TEMPERATURE - _LAPSE_RATE * (geopotential - in_stratosphere)
    troposphere_ratio = (temperature / _SEA_LEVEL_TEMPERATURE) ** (GRAVITY / (_GAS_CONSTANT * _LAPSE_RATE))
    stratosphere_ratio = math.exp(-GRAVITY * in_stratosphere / (_GAS_CONSTANT * temperature))
    pressure = _SEA_LEVEL_PRESSURE * troposphere_ratio * stratosphere_ratio
    return pressure / (_GAS_CONSTANT * temperature), math.sqrt(_HEAT_CAPACITY_RATIO * _GAS_CONSTANT * temperature)


def mach_number(math: Any, x: Any) -> Any:
    _, speed_of_sound = atmosphere(math, x[1])
    return x[2] / speed_of_sound


def aerodynamics(math: Any, mach: Any) -> list:
    """Return the drag coefficient at zero lift, the lift coefficient's slope, and the factor of the induced drag."""
    transonic = math.fmin(mach, _SUPERSONIC)
    beyond = mach - transonic
    zero_lift_drag = 0.013 + 0.0144 * (1 + math.tanh((transonic - 0.98) / _TRANSONIC_WIDTH)) - 0.011 * beyond
    lift_slope = 3.44 + math.cosh((transonic - 1) / _TRANSONIC_WIDTH) ** -2 - 0.96 / 0.63 * beyond
    induced_drag = 0.54 + 0.15 * (1 + math.tanh((transonic - 0.9) / _TRANSONIC_WIDTH)) + 0.14 * beyond
    return [zero_lift_drag, lift_slope, induced_drag]


def _spline_basis(math: Any, value: Any, grid: np.ndarray) -> list:
    """Return the truncated powers that span the not-a-knot cubic splines on a grid from zero."""
    share = value / grid[-1]
    knots = (grid[2:-2] / grid[-1]).tolist()
    return [share**power for power in range(4)] + [math.fmax(share - knot, 0) ** 3 for knot in knots]


def _thrust_coefficients() -> list[list[float]]:
    by_altitude = np.column_stack(_spline_basis(np, _TABLE_ALTITUDES, _TABLE_ALTITUDES))
    by_mach = np.column_stack(_spline_basis(np, _TABLE_MACHS, _TABLE_MACHS))
    return np.linalg.solve(by_mach, np.linalg.solve(by_altitude, _TABLE_THRUSTS).T).T.tolist()


_THRUST_COEFFICIENTS = _thrust_coefficients()


def thrust(math: Any, altitude: Any, mach: Any) -> Any:
    """Return the thrust in N, from the bicubic spline through the table."""
    by_altitude = _spline_basis(math, altitude, _TABLE_ALTITUDES)
    by_mach = _spline_basis(math, mach, _TABLE_MACHS)
    rows = [sum(c * basis for c, basis in zip(row, by_mach, strict=True)) for row in _THRUST_COEFFICIENTS]
    return sum(row * basis for row, basis in zip(rows, by_altitude, strict=True))


def rates(math: Any, x: Any, coefficients: Any, force: Any, alpha: Any) -> list:
    """Return the rates of a point mass in a vertical plane over a flat earth, with thrust `force` along its axis."""
    _, altitude, speed, path_angle, mass = x
    zero_lift_drag, lift_slope, induced_drag = coefficients
    density, _ = atmosphere(math, altitude)
    pressure_force = density * speed**2 / 2 * WING_AREA
    lift = pressure_force * lift_slope * alpha
    drag = pressure_force * (zero_lift_drag + induced_drag * lift_slope * alpha**2)
    return [
        speed * math.cos(path_angle),
        speed * math.sin(path_angle),
        (force * math.cos(alpha) - drag) / mass - GRAVITY * math.sin(path_angle),
        ((force * math.sin(alpha) + lift) / mass - GRAVITY * math.cos(path_angle)) / speed,
        -force / (GRAVITY * SPECIFIC_IMPULSE),
    ]


def climb() -> Design:
    """Return the problem with two terms. Its guess of no angle of attack dives into the ground.

    The least altitude is a `Peak` of the depth, −h.
    """

    def dynamics(t: Tensor, x: Tensor, g: dict[str, Tensor], u: Tensor) -> Tensor:
        return torch.stack(rates(torch, x, g["aerodynamics"], g["thrust"][0], u[0]))

    terms = {
        "aerodynamics": asr.Term(
            lambda t, x, u: mach_number(torch, x)[None],
            [MACH_DOMAIN],
            input_names=["mach"],
            output_names=["CD0", "CLa", "kappa"],
        ),
        "thrust": asr.Term(
            lambda t, x, u: torch.stack([x[1], mach_number(torch, x)]),
            [ALTITUDE_DOMAIN, MACH_DOMAIN],
            input_names=["altitude", "mach"],
            output_names=["thrust"],
        ),
    }
    answers = {
        "time": asr.At("end", lambda t, x, g, u: t),
        "altitude": final(1),
        "mach": asr.At("end", lambda t, x, g, u: mach_number(torch, x)),
        "path_angle": final(3),
        "depth": asr.Peak(lambda t, x, g, u: -x[1]),
    }
    problem = asr.Problem(
        dynamics,
        x0=START,
        t_span=(0, 300),
        qoi=answers,
        terms=terms,
        state_names=["range", "altitude", "speed", "path_angle", "mass"],
        variables={"alpha": asr.Variable(0.0, (-MOST_ALPHA, MOST_ALPHA), control=True)},
    )
    truth = {"aerodynamics": lambda z: aerodynamics(np, z[0]), "thrust": lambda z: thrust(np, z[0], z[1])}
    constraints = {
        "altitude": (FINAL_ALTITUDE, FINAL_ALTITUDE),
        "mach": (1, 1),
        "path_angle": (0, 0),
        "depth": (None, -LOWEST_ALTITUDE),
    }
    aim = {"minimize": "time", "constraints": constraints, "final_time": FINAL_TIME, "atol": {"path_angle": 1e-3}}
    return Design(problem, truth, aim)


# The units that make the variables of order one, for the reference.
TIME_UNIT = 100.0  # s
_ALTITUDE_UNIT = 1e4  # m
_STATE_UNITS = (1e5, _ALTITUDE_UNIT, 300.0, 1.0, 1e4)


def scaled_climb() -> ControlProblem:
    """Return the same problem for CasADi and SciPy. Its control is the angle of attack over `MOST_ALPHA`."""

    def physical(x: Any) -> list:
        return [unit * x[i] for i, unit in enumerate(_STATE_UNITS)]

    def scaled_rates(math: Any, t: Any, x: Any, g: Any, u: Any) -> list:
        physical_rates = rates(math, physical(x), g[:3], g[3], MOST_ALPHA * u[0])
        return [TIME_UNIT / unit * rate for unit, rate in zip(_STATE_UNITS, physical_rates, strict=True)]

    return ControlProblem(
        x0=[value / unit for value, unit in zip(START, _STATE_UNITS, strict=True)],
        rates=scaled_rates,
        inputs=lambda math, t, x, u: [x[1], mach_number(math, physical(x))],
        g=lambda math, z: [*aerodynamics(math, z[1]), thrust(math, _ALTITUDE_UNIT * z[0], z[1])],
        outputs={
            "time": Output("end", lambda math, t, x, g, u: t),
            "altitude": Output("end", lambda math, t, x, g, u: x[1]),
            "mach": Output("end", lambda math, t, x, g, u: mach_number(math, physical(x))),
            "path_angle": Output("end", lambda math, t, x, g, u: x[3]),
            "depth": Output("peak", lambda math, t, x, g, u: -x[1]),
        },
        bounds=[(-1.0, 1.0)],
        is_control=[True],
        final_time=(FINAL_TIME[0] / TIME_UNIT, FINAL_TIME[1] / TIME_UNIT),
        objective="time",
        sign=1.0,
        domain=[(ALTITUDE_DOMAIN[0] / _ALTITUDE_UNIT, ALTITUDE_DOMAIN[1] / _ALTITUDE_UNIT), MACH_DOMAIN],
        limits={
            "altitude": (FINAL_ALTITUDE / _ALTITUDE_UNIT, FINAL_ALTITUDE / _ALTITUDE_UNIT),
            "mach": (1.0, 1.0),
            "path_angle": (0.0, 0.0),
            "depth": (-np.inf, -LOWEST_ALTITUDE / _ALTITUDE_UNIT),
        },
    )
