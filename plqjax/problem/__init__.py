"""What is being minimised: checked inputs, their standard form, and the way back from it."""
