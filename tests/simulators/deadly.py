"""Each new worker imports the file that its simulator is in, so this one loads neither torch nor Dask."""

import os

import numpy as np


def deadly_at_zero(z):
    """Elsewhere it is `helpers.wave`."""
    if z[0] == 0:
        with open("deaths", "a") as file:
            file.write("x")
        os._exit(1)
    return 2 + np.sin(5 * z[0])
