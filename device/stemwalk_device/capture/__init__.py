"""Stop-and-go capture: the route, the open plot and the pole that walks it."""
