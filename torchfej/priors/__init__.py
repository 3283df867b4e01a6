"""Image priors. A prior proposes an image, and `restore` has the engine certify it."""
