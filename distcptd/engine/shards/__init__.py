"""What one worker holds, and how it loads and spills its rows."""
