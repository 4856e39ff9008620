"""The former way to state an optimisation, which one study still uses."""  # FORMER

from typing import Any

from adaptsurr.optimisation.ode_family import OdeFamily
from adaptsurr.optimisation.specification import Specification


def aim_of(
    form: Any, target: Any, maximize: Any, minimize: Any, constraints: Any, final_time: Any
) -> tuple[Specification, OdeFamily]:
    specification = Specification.checked(
        form.answer_layout, target, maximize=maximize, minimize=minimize, constraints=constraints
    )
    return specification, OdeFamily(form, final_time)
