"""The two ways to run the loop: `refine` calls the simulator, and `Refinement` asks its user to."""
