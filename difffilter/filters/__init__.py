"""One filter a file: the equations of one step, and no loop."""
