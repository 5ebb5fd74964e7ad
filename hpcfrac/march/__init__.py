"""From a model to its solution: the plan, the two time schemes, and the run that drives them."""
