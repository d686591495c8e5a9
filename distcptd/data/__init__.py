"""Reading tables and encoding their columns as numbers. It knows nothing of the model."""
