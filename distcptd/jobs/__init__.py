"""One module for each thing that a user can ask for. Python and the commands share them."""
