"""Random problems that are made to fool an optimiser. A seed picks one trait of each sort, and all the constants.

Each is one of the `plants`. Its limits are taken from the trajectory of a pilot, which is a decision well inside the
bounds, so it is feasible with some room. Units and offsets then disguise it. An answer's "change" is how much it varies
along the pilot's trajectory, and is the size by which its room and tolerance are set.

Seeds from 20000 stay out of all tuning.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

import adaptsurr as asr
from testbed.generated import random_stream
from testbed.optimal_control.control_problem import ControlProblem, Decision, Interval, Output, Trajectory
from testbed.optimal_control.plants import PLANTS, Plant
from testbed.optimal_control.units import Scale, Units

# An entry that is repeated is drawn more often.
TRAITS = {
    "plant": tuple(PLANTS),
    "variables": ("parameters", "control", "both"),
    "objective": ("cost", "cost", "production", "production", "duration"),
    "final_time": ("fixed", "fixed", "fixed", "free"),
    "path": ("none", "peak"),
    "terminal": ("none", "none", "inequality", "equality", "zero inequality", "zero equality"),
    "guess": ("zero", "bound", "symmetry", "middle"),
    "units": ("order one", "SI", "SI", "SI"),
    "offsets": ("none", "none", "none", "states", "states", "states and inputs"),
    "forcing": ("none", "none", "periodic"),
    "domain": ("wide", "wide", "tight"),
    "arrays": ("torch", "torch", "torch", "torch", "numpy"),
}
RTOL = 1e-3  # of an answer's value, or as an atol, of its change

_UNIT_DECADES = (-4, 6)  # the range of log₁₀ of a unit
_OFFSET_DECADES = (2, 8)  # the range of log₁₀ of an offset over the change
_PERIODS = (3, 25)  # of the forcing, in the pilot trajectory
_TARIFF_SWING = 0.7  # under 1, so that the cost stays convex
_FINAL_TIMES = (0.4, 1.4)  # over the pilot's
_ROOM = (0.03, 0.12)  # between the pilot and an inequality, over the answer's change
_DOMAIN_MARGIN = (0.05, 0.3)  # beyond the extreme trajectories, over their range
_LEAST_CHANGE = 0.1  # stands in for that of a quantity which the pilot hardly moves
_MOST_IDLE_SHARE = 0.6  # of the pilot's production that needs no drive; with more, the least cost would be near zero
_OUT_OF_REACH = (0.05, 0.5)  # how far an infeasible limit is beyond the bound that proves it so, over that bound
_SURVEY_TOLERANCE = 1e-6  # for trajectories that only set a range
_PILOT_NODES = 9  # enough to show the one slow wave of its drive
_EXACT_PRODUCTION_SHARE = 1 / 3  # of the problems with a control and a limit on production
_LIMITED_COST_SHARE = 2 / 3  # of the problems that maximise production in a wide domain
_DRAWS = 50  # of the constants, before the traits are taken to be at odds


class AwkwardOptimum(NamedTuple):
    """A generated problem as a user would state it, and as the references take it."""

    problem: asr.Problem
    truth: Callable
    options: dict[str, Any]  # for `asr.optimize`
    traits: dict[str, Any]
    scaled: ControlProblem  # the same problem in variables of order one
    units: Units
    pilot: Decision  # meets every limit, except one that was moved out of reach


def awkward_optimum(seed: int) -> AwkwardOptimum:
    """Return the seed's problem."""
    case, _ = _generate(seed)
    return case


def infeasible_optimum(seed: int) -> tuple[AwkwardOptimum, str]:
    """Return the seed's problem with one limit that no trajectory in the domain can meet, and that limit's name.

    It is a peak limited below its fixed initial value, or else more production than the plant's bound on it. So where
    production is the objective, it may be constrained too.
    """
    case, plant = _generate(seed)
    scaled = case.scaled
    rng = random_stream(seed, b"infeasible")
    beyond = rng.uniform(*_OUT_OF_REACH)
    if "peak_load" in scaled.limits and plant.load_is_state:
        name = "peak_load"
        limits = (-np.inf, (1 - beyond) * plant.peak_load(plant.x0, None, None))
    else:
        name = "production"
        most = plant.most_production([high for _, high in scaled.domain], scaled.final_time[1])
        limits = ((1 + beyond) * most, np.inf)
    scaled = replace(scaled, limits=scaled.limits | {name: limits})
    return case._replace(scaled=scaled, options=case.options | case.units.aim(scaled)), name


def _generate(seed: int) -> tuple[AwkwardOptimum, Plant]:
    rng = random_stream(seed, b"optimum")
    traits = _draw_traits(rng)
    plant, scaled, pilot = _draw_plant(traits, rng)
    scaled = replace(scaled, domain=_draw_domain(scaled, pilot, traits, rng))
    scaled = _constrained(scaled, pilot, traits, rng)
    trajectory = Trajectory(scaled, pilot)
    units = _draw_units(trajectory, traits, rng)
    scaled = _representable(scaled, units)
    problem = units.problem(scaled, _draw_guess(scaled, plant, traits, rng), traits["arrays"])
    options = units.aim(scaled) | _tolerances(trajectory, units, traits)
    case = AwkwardOptimum(
        problem=problem,
        truth=units.truth(scaled),
        options=options,
        traits=traits,
        scaled=scaled,
        units=units,
        pilot=pilot,
    )
    return case, plant


def _draw_traits(rng: np.random.Generator) -> dict[str, Any]:
    traits: dict[str, Any] = {sort: str(rng.choice(choices)) for sort, choices in TRAITS.items()}
    if traits["objective"] == "duration":
        traits["final_time"] = "free"
    if traits["objective"] == "cost":  # the cheapest trajectory seldom goes beyond the pilot's inputs
        traits["domain"] = "wide"
    periods = np.exp(rng.uniform(*np.log(_PERIODS)))
    traits["periods"] = round(float(periods), 1) if traits["forcing"] == "periodic" else 0
    return traits


def _draw_plant(traits: dict[str, Any], rng: np.random.Generator) -> tuple[Plant, ControlProblem, Decision]:
    """Draw a plant that needs its drive to produce as much as the pilot does."""
    for _ in range(_DRAWS):
        plant = PLANTS[traits["plant"]](rng)
        scaled = _unconstrained(plant, traits, rng)
        pilot = _draw_pilot(scaled, plant, traits, rng)
        produced = Trajectory(scaled, pilot, _SURVEY_TOLERANCE).answers()["production"]
        idle = max(trajectory.answers()["production"] for trajectory in _steady_trajectories(scaled, [0.0]))
        if idle <= _MOST_IDLE_SHARE * produced:
            return plant, scaled, pilot
    raise RuntimeError(f"No plant with the traits {traits} needs its drive.")


def _drive_exponent(plant: Plant, traits: dict[str, Any]) -> int:
    """Return k, where the drive is the first variable to the power k. If k > 1, every answer is stationary at zero."""
    if traits["guess"] != "symmetry":
        return 1
    return 3 if plant.reversible else 2


def _unconstrained(plant: Plant, traits: dict[str, Any], rng: np.random.Generator) -> ControlProblem:
    """Return the plant with every answer that it has, and as yet no limit or domain."""
    exponent = _drive_exponent(plant, traits)
    period = plant.duration / traits["periods"] if traits["periods"] else np.inf
    phase = rng.choice([0.0, rng.uniform(0, 2 * np.pi)]).item()  # at zero, a regular grid may see no forcing at all
    fixed_design = rng.uniform(0.2, 0.8)
    has_design = traits["variables"] != "control"

    def forcing(math: Any, t: Any) -> Any:
        return math.sin(2 * np.pi / period * t + phase) if traits["periods"] else 0.0

    def drive(u: Any) -> Any:
        return u[0] if exponent == 1 else u[0] ** exponent

    def rates(math: Any, t: Any, x: Any, g: Any, u: Any) -> list:
        return plant.rates(x, g, drive(u), u[1] if has_design else fixed_design, forcing(math, t))

    def cost(math: Any, t: Any, x: Any, g: Any, u: Any) -> Any:
        return (1 + _TARIFF_SWING * forcing(math, t)) * plant.cost(g, drive(u))

    production_kind = "integral" if plant.production_is_integral else "end"
    outputs = {
        "cost": Output("integral", cost),
        "production": Output(production_kind, lambda math, t, x, g, u: plant.production(x)),
        "duration": Output("end", lambda math, t, x, g, u: t),
        "end_state": Output("end", lambda math, t, x, g, u: plant.end_state(x)),
        "peak_load": Output("peak", lambda math, t, x, g, u: plant.peak_load(x, g, drive(u))),
    }
    drive_bounds = (-1.0 if plant.reversible or exponent > 1 else 0.0, 1.0)
    bounds = [drive_bounds]
    is_control = [traits["variables"] != "parameters"]
    if has_design:
        bounds.append((0.0, 1.0))
        is_control.append(False)
    shortest, longest = _FINAL_TIMES if traits["final_time"] == "free" else (1, 1)
    return ControlProblem(
        x0=plant.x0,
        rates=rates,
        inputs=lambda math, t, x, u: plant.inputs(x, drive(u)),
        g=plant.g,
        outputs=outputs,
        bounds=bounds,
        is_control=is_control,
        final_time=(shortest * plant.duration, longest * plant.duration),
        objective=traits["objective"],
        sign=-1.0 if traits["objective"] == "production" else 1.0,
        period=period,
    )


def _draw_pilot(scaled: ControlProblem, plant: Plant, traits: dict[str, Any], rng: np.random.Generator) -> Decision:
    """Draw a decision well inside the bounds, so that the answers can move either way from its own."""
    nodes = np.linspace(0, 1, _PILOT_NODES)
    wave = np.sin(rng.uniform(2, 6) * nodes + rng.uniform(0, 2 * np.pi))
    amplitude = 0.15 if scaled.is_control[0] else 0.0
    drive = rng.uniform(0.45, 0.65) + amplitude * wave
    design = np.full(_PILOT_NODES, rng.uniform(0.3, 0.7))
    values = np.array([drive ** (1 / _drive_exponent(plant, traits)), design])
    return Decision(nodes, values[: len(scaled.bounds)], plant.duration)


def _constant_decision(values: Any, final_time: float) -> Decision:
    return Decision(np.array([0.0, 1.0]), np.column_stack([values, values]), final_time)


def _steady_trajectories(scaled: ControlProblem, drives: list[float]) -> list[Trajectory]:
    """Return the longest trajectories with the first variable at each of `drives`, for three designs."""
    designs = [np.linspace(low, high, 3) for low, high in scaled.bounds[1:]]
    decisions = [_constant_decision(values, scaled.final_time[1]) for values in product(drives, *designs)]
    return [Trajectory(scaled, decision, _SURVEY_TOLERANCE) for decision in decisions]


def _draw_domain(
    scaled: ControlProblem, pilot: Decision, traits: dict[str, Any], rng: np.random.Generator
) -> list[Interval]:
    """Draw a domain that holds the extreme steady trajectories.

    If it is to be tight, the first input's range ends just above the pilot's.
    """
    trajectories = [
        Trajectory(scaled, pilot, _SURVEY_TOLERANCE),
        *_steady_trajectories(scaled, sorted({0.0, *scaled.bounds[0]})),
    ]
    ranges = np.array([trajectory.input_ranges() for trajectory in trajectories])
    domain = []
    for low, high in zip(ranges[..., 0].min(0).tolist(), ranges[..., 1].max(0).tolist(), strict=True):
        below, above = (rng.uniform(*_DOMAIN_MARGIN, 2) * (high - low)).tolist()
        is_variable = (low, high) == scaled.bounds[0]  # a user then gives its bounds as the domain
        domain.append((low, high) if is_variable else (low - below, high + above))
    if traits["domain"] == "tight":
        least, greatest = ranges[0, 0].tolist()
        domain[0] = (domain[0][0], greatest + rng.uniform(*_ROOM) * max(greatest - least, greatest))
    return domain


def _change(trajectory: Trajectory, name: str) -> float:
    """Return how much an answer varies along the trajectory."""
    if trajectory.problem.outputs[name].kind == "integral":
        return abs(trajectory.answers()[name])
    return max(float(np.ptp(trajectory.output(name, trajectory.times))), _LEAST_CHANGE)


def _constrained(
    scaled: ControlProblem, pilot: Decision, traits: dict[str, Any], rng: np.random.Generator
) -> ControlProblem:
    """Return the problem with limits that the pilot meets, and without the answers that are then of no use."""
    trajectory = Trajectory(scaled, pilot)
    answers = trajectory.answers()
    outputs = dict(scaled.outputs)

    def at_most(name: str) -> Interval:
        return -np.inf, answers[name] + rng.uniform(*_ROOM) * _change(trajectory, name)

    def at_least(name: str) -> Interval:
        return answers[name] - rng.uniform(*_ROOM) * _change(trajectory, name), np.inf

    def exactly(name: str) -> Interval:
        return answers[name], answers[name]

    limits = {}
    if scaled.objective != "production":
        # Two parameters could not meet this equality and a terminal one with any freedom left.
        is_exact = scaled.is_control[0] and rng.random() < _EXACT_PRODUCTION_SHARE
        limits["production"] = exactly("production") if is_exact else at_least("production")
    elif traits["domain"] == "wide" and rng.random() < _LIMITED_COST_SHARE:
        limits["cost"] = at_most("cost")
    if traits["path"] == "peak":
        limits["peak_load"] = at_most("peak_load")
    if traits["terminal"] != "none":
        inequality = at_most if rng.random() < 1 / 2 else at_least
        low, high = inequality("end_state") if "inequality" in traits["terminal"] else exactly("end_state")
        finite_limit = low if np.isfinite(low) else high
        target = finite_limit if "zero" in traits["terminal"] else 0.0
        end_state = outputs["end_state"].value
        outputs["end_state"] = Output("end", lambda *point: end_state(*point) - target)
        limits["end_state"] = (low - target, high - target)
    used = {name: output for name, output in outputs.items() if name == scaled.objective or name in limits}
    return replace(scaled, outputs=used, limits=limits)


def _draw_units(trajectory: Trajectory, traits: dict[str, Any], rng: np.random.Generator) -> Units:
    scaled = trajectory.problem

    def draw_scale(change: float = 0.0, is_offset: bool = False) -> Scale:
        """Draw a scale, whose offset, if it has one, is many times the quantity's change."""
        unit = 10 ** rng.uniform(*_UNIT_DECADES) if traits["units"] == "SI" else 1.0
        offset = unit * float(change) * 10 ** rng.uniform(*_OFFSET_DECADES)
        return Scale(unit, offset if is_offset else 0.0)

    def has_offset(name: str) -> bool:
        is_state = scaled.outputs[name].kind != "integral" and name != "duration"
        is_zero = name == "end_state" and "zero" in traits["terminal"]
        return traits["offsets"] != "none" and is_state and not is_zero

    state_changes = np.ptp(trajectory.states(trajectory.times)[: len(scaled.x0)], axis=1)
    input_changes = np.ptp(trajectory.input_ranges(), axis=1).clip(_LEAST_CHANGE)
    time = draw_scale()
    answers = {name: draw_scale(_change(trajectory, name), has_offset(name)) for name in scaled.outputs}
    if "duration" in answers:
        answers["duration"] = time
    return Units(
        time=time,
        g=draw_scale(),
        states=[draw_scale(change, traits["offsets"] != "none") for change in state_changes],
        inputs=[draw_scale(change, traits["offsets"] == "states and inputs") for change in input_changes],
        variables={name: draw_scale() for name in ("drive", "design")[: len(scaled.bounds)]},
        answers=answers,
    )


def _representable(scaled: ControlProblem, units: Units) -> ControlProblem:
    """Return the problem with its numbers rounded as the offsets round them, so that both statements agree."""
    return replace(
        scaled,
        x0=[scale.representable(x) for scale, x in zip(units.states, scaled.x0, strict=True)],
        domain=[tuple(map(s.representable, edges)) for s, edges in zip(units.inputs, scaled.domain, strict=True)],
        limits={name: tuple(map(units.answers[name].representable, ends)) for name, ends in scaled.limits.items()},
    )


def _draw_guess(scaled: ControlProblem, plant: Plant, traits: dict[str, Any], rng: np.random.Generator) -> Decision:
    if traits["guess"] == "bound":
        values = [rng.choice(bounds) for bounds in scaled.bounds]
    elif traits["guess"] == "middle":
        values = [0.5] * len(scaled.bounds)
    else:
        values = [0.0] * len(scaled.bounds)
    is_free = traits["final_time"] == "free"
    return _constant_decision(values, rng.uniform(*scaled.final_time) if is_free else plant.duration)


def _tolerances(trajectory: Trajectory, units: Units, traits: dict[str, Any]) -> dict[str, dict[str, float]]:
    """Return each answer's tolerance, which is relative unless the answer has an offset or may end near zero."""
    rtol = {}
    atol = {}
    answers = trajectory.answers()
    for name, scale in units.answers.items():
        is_held_off_zero = traits["terminal"] == "equality" and abs(answers[name]) >= _LEAST_CHANGE
        is_absolute = scale.offset != 0 or (name == "end_state" and not is_held_off_zero)
        rtol[name] = 0.0 if is_absolute else RTOL
        atol[name] = RTOL * scale.unit * _change(trajectory, name) if is_absolute else 0.0
    return {"rtol": rtol, "atol": atol}
