"""The trajectory under a model, and its linearisation. The only importer of torchdiffeq.

Arrays here always carry the ensemble's axis first, of length one for a single trajectory.
"""
