"""What a user writes, and `standard_form`, which turns it into the form that every other layer takes."""
