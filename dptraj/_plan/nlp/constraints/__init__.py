"""The families of inequality constraints. Each is one file, behind `protocol.Constraint`."""
