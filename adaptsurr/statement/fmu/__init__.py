"""Problems whose equations are in a Functional Mock-up Unit."""
