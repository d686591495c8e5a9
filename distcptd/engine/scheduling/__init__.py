"""Running solver tasks on the workers, with recovery and checkpoints."""
