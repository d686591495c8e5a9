"""Delimited text: its encoding, dialect, header, lines and rows."""
