"""The compiled parts of the model, eight histories at a time."""
