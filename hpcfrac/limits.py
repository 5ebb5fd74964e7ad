"""Bounds on input. They lie well above real use, and keep a mistake from taking the machine."""

PROBLEM_BYTES = 1_000_000  # of a problem file
TABLE_BYTES = 100_000_000  # of a CSV or .npy file
SCAN_BYTES = 2_000_000_000  # of a picture, a stack or an array of pixels
EXPRESSION_LENGTH = 10_000  # characters
EXPRESSION_DEPTH = 40  # levels of nesting, in an expression or a key
CONSTANT_POWER = 1_000  # the size of a literal exponent
PARAMETERS = 1_000  # and as many tables
UNKNOWNS = 16
TIME_TERMS = 32  # distinct operators in time
EXPANDED_NODES = 20_000  # of an expression after the chain rule
PROBES = 200
WALLS = 100
ALPHA = 16  # the order in time
Q = 8  # how often the short form differentiates K
DERIVATIVE_IN_K = 6  # the order of a derivative within K
N = 256  # nodes of the global scheme
N_POWER_BASIS = 48  # the same, with basis = "power"
M = 10**12  # inner nodes of an even axis
POINTS = 10_000_000  # nodes of an uneven axis
DIMENSION = 30  # the radial one
OUTPUT_TIMES = 1_000_000
BREAKPOINTS = 100_000  # declared ones
