"""The corrections that have changed results, and so must be part of those results' keys.

A task lists those that concern it in its `depends`, and a run then redoes what an earlier release
made without them. The values are in stored keys: never change one, add another.
"""

EVERYTHING = 1  # in every key. Raise it only when a fix changes all results.

ALGORITHM_1 = "lines searched by χ², no ramp"  # where it ends depends on its path
ALGORITHM_1_GAP = "its gap measured"
MARGINAL_IN_FLOAT64 = "the determinant's gradient too"
MARGINAL_UNDER_A_MASK = ("without the skew", "judged by the true curvature")
SCORES = "for inference, 3"
SCORES_OF_TILES = SCORES + ", over cores of E and B"
SCORES_WITH_FOREGROUNDS = ", with what leaks past the cut"  # their fits end nearer the optimum
FAR_FROM_THE_ANCHOR = "responses in proportion, with their error"  # of the large scales
POSTERIOR_OF_R = "with patches"
BAND_WINDOWS = "windows that sum to one"
UPPER_LIMIT = "with a limit, and the error of σ"
