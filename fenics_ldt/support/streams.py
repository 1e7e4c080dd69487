"""The random streams. Each is a label for `hashing`, so that two uses of one seed draw independent numbers.

Results, fingerprints and restart folders depend on these numbers, so none may change. A new use takes a new one.
"""

# Drawn with the user's seed.
HESSIAN_SCALE = 1
BLIND_START = 2
KRYLOV_STARTS = 3
TRACE_PROBES = 4
RANDOM_STARTS = 5
START_WEIGHTS = 6
TUBE_SCALE = 7
TUBE_REST = 8
MIXTURE_CHOICE = 9
TUBE_PATHS = 10
FIRST_LEVEL = 11
TAYLOR_TEST = 12
MARKOV_CHAINS = 14
SURVEY = 15
EXPLORATION = 16
CHECK_EXPLORATION = 17
RICCATI_PROBES = 18
SCREEN = 24
SURROGATE_PROBES = 25
BASIN_CURVES = 27
MINIMUM_PROOF = 32
LINES = 33
LINE_CHOICES = 34
MODE_SAMPLES = 35
SUBSET_RUNS = 36
LINEARITY_PROBES = 37
WITNESSES = 38
DETAIL = 39

# Drawn without a seed, so the same in every run. Two that share a number never meet in one calculation.
KARHUNEN_LOEVE = 1
FINGERPRINT = 13
BRIDGE_PROBES = 19
DERIVATIVE_TEST = 21
STEP_REPLAY = 23
SENSITIVITY_PROBES = 26
UNRECORDED_CHANGES = 27
PATH_BENDS = 28
LOAD_BALANCE = 29
OVERSHOOT = 29
CUSPS = 31
POINT_KEYS = 31
FIELD_ROUGHNESS = 40
