"""The terms and answers of any kind of model: their names, domains and shapes."""
