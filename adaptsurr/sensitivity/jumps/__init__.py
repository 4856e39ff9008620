"""How a perturbation passes an event or a jump of the dynamics."""
