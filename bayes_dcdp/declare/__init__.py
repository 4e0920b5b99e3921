"""What users write: the declaration of a model and its parts, checked."""
