"""Problems with independent references, which the tests and the studies share. None is part of the package."""
