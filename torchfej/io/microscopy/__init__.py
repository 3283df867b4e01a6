"""The formats of microscopes. Most need a library of the `microscopy` extra."""
