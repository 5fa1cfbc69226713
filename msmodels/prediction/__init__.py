"""MultiStateModel: simulator, solver, uncertainty and scenarios. Internal."""
