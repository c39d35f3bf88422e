"""Height from diameter, before anything is known of the plot."""

import numpy as np


def usual_height_m(dbh_cm: np.ndarray | float) -> np.ndarray:
    """A Naslund curve for forest trees at large: 11 m at 10 cm, 22 m at 30 cm, 29 m at 60 cm."""
    return 1.3 + (np.asarray(dbh_cm) / (1.55 + 0.165 * np.asarray(dbh_cm))) ** 2
