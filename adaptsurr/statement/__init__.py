"""What a user writes, and `form_of`, which turns it into the form that every other layer takes."""
