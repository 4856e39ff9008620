from adaptsurr.optimisation.collocation.transcription import Transcription as Transcription  # FORMER
