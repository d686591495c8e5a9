"""How well a model fits its rows: criteria, classification, residuals and tests of the rank."""
