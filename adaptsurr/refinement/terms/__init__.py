"""What the loop knows of each term: its stored evaluations, and its fit in a round."""
