"""The nonlinear programme: its unknowns, costs and constraints, and how a problem becomes one."""
