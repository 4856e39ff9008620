"""The command line. The only importer of Hydra."""
