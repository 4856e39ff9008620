"""The refinement loop. It knows its model only through `system_model.SystemModel`, and nothing of time."""
