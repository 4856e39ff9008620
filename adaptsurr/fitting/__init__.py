"""From samples to a calibrated model: the scales, the jumps of g, and an ε that is tested.

In the order of one round:

1. `choosing_scales` picks the inputs' scales and the window, from the trajectory.
2. `large_tables` picks the rows to fit, if there are very many.
3. `fit` picks the outputs' scales (`output_scales`, `scale_policies`), looks for jumps (`splitting`), and has the
   surrogate fitted (`fitter`) to each side of them (`pieces`). `screening` is the quick score behind those choices.
4. `calibration` widens ε to cover the errors of the latest `predictions`. The result is a `calibrated_model`, whose
   ε also allows for what lies outside the samples' `coverage`.

`query_region` says where g may be queried next, and `jumps` finds the jumps along a trajectory. The words scaled,
window, unit coordinates and setting are defined in `surrogates.scales`.
"""
