"""Fast, compiled versions of the E-step that ``model/e_step.py`` states."""
