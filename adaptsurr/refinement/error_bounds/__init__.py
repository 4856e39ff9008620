"""From a model's sensitivities to a bound on its answers, and to the gain of a query."""
