"""What can be computed without simulating: optima, fluid models, sensitivities and costs."""
