"""One file for each surrogate. The only importers of GPyTorch and scikit-learn."""
