"""The kinds of model that the loop can refine. Each implements `refinement.system_model.SystemModel`."""
