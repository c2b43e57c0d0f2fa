"""Whole flights, on the host: routes with hovers and yaw, thinned, fitted, slowed and verified."""
