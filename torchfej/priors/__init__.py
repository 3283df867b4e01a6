"""What images tend to look like. A prior proposes one, and `restore` has the engine certify it."""
