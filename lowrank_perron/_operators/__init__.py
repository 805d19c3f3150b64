"""Linear operators on grids, one kind a module."""
