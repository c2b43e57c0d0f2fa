"""Where the solver starts: the mesh, a guess on it, and a finer mesh if that guess fails."""
