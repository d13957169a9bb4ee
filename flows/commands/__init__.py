"""One module for each `cpd` command, with a `main` that takes the parsed options."""
