"""What is minimised: the task as posed, its standard form and terms, and the record of a fit."""
