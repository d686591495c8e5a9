"""Where EM starts: raced random starts, split-and-merge moves and warm starts."""
