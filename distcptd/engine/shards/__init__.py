"""What one worker holds, and how it surveys, loads and spills its rows."""
