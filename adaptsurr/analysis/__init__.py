"""What a model's error can do to the answer: `Analysis`, and one file for each bound."""
