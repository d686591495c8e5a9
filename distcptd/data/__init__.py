"""Sources, formats, schema and encoding. Nothing here knows the model."""
