"""Thresholds that several rules share, so that they agree on what is enough evidence."""

MIN_MATCHES = 15  # A pair with fewer says nothing, for or against a model. COLMAP asks for as many.
FIRM_MATCHES = 40  # So many fix a pose, or a pair's geometry, without help from other pairs.
FEWEST_VIEWS = 3  # Fewer views have no scale of their own, and cannot outvote a wrong one.
NEARLY_ALL = 0.9  # This share of the views counts as all, since any set has a few blurred ones.
NEAR_IN_ORDER = 8  # Views this close in the order of capture show the same place, and not a look-alike.
