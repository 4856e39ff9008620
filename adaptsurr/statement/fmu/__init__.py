"""Problems and programs whose equations are in a Functional Mock-up Unit (FMU), of FMI 2 or 3.

Names follow g's point of view: its *inputs* z are variables that it reads from the FMU, and its *outputs* are the FMU's
inputs that it sets. A Problem needs a plain function of t, x and g:

- `problem_fields` gives the arguments of a `Problem`, after `checks` has tried whether the FMU is fit for one.
- `functions` has the FMU as plain functions of t, x and g, with `stand_ins` for g where that is not yet known.
- `instance` evaluates it at a point and recovers from failed calls.

A Program only needs to be run from start to end:

- `program_fields` gives the arguments of a `Program`, whose function is a `simulation`.
- `co_simulation` and `model_exchange` advance a `run`, the second with the solver in `integrator`.

Both rest on these:

- `arguments` checks what a user passes, and `initialisation` starts an instance.
- `binary` loads its native code, and `versions` has all that differs between FMI 2 and 3.
- `description` reads its variables, and `start_values` checks a user's values for them.
"""
