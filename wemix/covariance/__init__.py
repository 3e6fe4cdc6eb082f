"""How the parameters θ become the covariance matrices of the random effects."""
