"""The penalties, and the compiled loops of their proximal steps."""
