"""Runs functions that are written in torch as plain NumPy code. On a few numbers, an operation then costs a tenth.

A solver calls a small function thousands of times, and torch's overhead for each operation far exceeds the arithmetic.
So the function is called once under a `TorchFunctionMode`, which sees every call into torch. For each operation whose
result depends on the arguments, the recorder writes one line of Python. `lambda t, x: t * torch.sin(x)` becomes:

    def traced(v1, v2):
        v3 = c0(v2)        # c0 is np.sin
        v4 = c1(v1, v3)    # c1 is operator.mul
        return v4

The lines are compiled with `exec`. They hold only generated names, and no text of the user's. Loops are unrolled, and
whatever does not depend on the arguments is frozen as a constant. An `if` becomes a guard that returns None when its
condition goes the other way, and that branch then gets a recording of its own, up to a limit.

Recording is only for speed. Each entry of `OPERATIONS` that it uses is compared with torch's result, and the whole
function again at other points. A function that cannot be recorded, since it writes into a tensor or leaves torch, is
called as it is. No bound is computed from a recording.

There are two users:

- `traced.Traced` serves the ODE steppers, which need values at one point at a time.
- `batched.Batched` serves the optimiser, which needs values and Jacobians at many points. It runs the recording once on
  `symbols`, which write it out scalar by scalar with its forward-mode derivatives.

To speed up another torch operation, add it to `operations.OPERATIONS`, and its derivative to `symbols.RULES`.
"""
