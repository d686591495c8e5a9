"""What the members of each component are like: their means, shares and profiles."""
