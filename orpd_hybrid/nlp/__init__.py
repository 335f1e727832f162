"""From a Pyomo model to Ipopt, with exact sparse derivatives."""
