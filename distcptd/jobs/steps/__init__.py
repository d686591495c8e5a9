"""The steps that several jobs have in common."""
