"""Maximum likelihood, standard errors and likelihoods."""
