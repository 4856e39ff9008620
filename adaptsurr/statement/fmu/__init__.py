"""Problems whose equations are in a Functional Mock-up Unit (FMU) for Model Exchange, of FMI 2 or 3.

Names follow g's point of view: its *inputs* z are variables that it reads from the FMU, and its *outputs* are the FMU's
inputs that it sets. From the top down:

- `problem_fields` gives the arguments of a `Problem`, after `checks` has tried whether the FMU is fit for one.
- `functions` has the FMU as plain functions of t, x and g, with `stand_ins` for g where that is not yet known.
- `instance` evaluates it at a point and recovers from failed calls, and `initialisation` starts it.
- `binary` loads its native code, and `versions` has all that differs between FMI 2 and 3.
- `description` reads its variables, and `start_values` checks a user's values for them.
"""
