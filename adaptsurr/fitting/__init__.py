"""From samples to a calibrated model: scales, jumps of g, and an ε that is tested."""
