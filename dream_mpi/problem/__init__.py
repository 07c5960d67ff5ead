"""What is being inferred: parameters, priors, observations and likelihoods."""
