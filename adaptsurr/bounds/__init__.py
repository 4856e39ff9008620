"""What an error of g within ε can do to an ODE's answers and trajectory."""
