from adaptsurr.optimisation.search.method import Formulation as Formulation  # FORMER
