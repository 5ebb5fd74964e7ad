"""Studies made of many solves: the paper, convergence, scaling, sweeps."""
