"""From model output to a log-likelihood, with all its constants."""
