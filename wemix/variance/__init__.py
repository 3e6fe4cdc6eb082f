"""The covariance of the estimates, for every estimator."""
