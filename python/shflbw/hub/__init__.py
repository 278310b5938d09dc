"""`python -m shflbw.hub`: from a released model and some examples to a faster model."""
