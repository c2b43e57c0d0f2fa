"""From a route to a verified flight, on the host: hovers, yaw, thinning, fitting and slowing."""
