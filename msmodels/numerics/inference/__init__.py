"""Maximum likelihood, covariances, parameter draws and confidence limits."""
