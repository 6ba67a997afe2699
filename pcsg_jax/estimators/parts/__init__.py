"""What the estimators share: centring, Gram and Cholesky updates, proximal steps, the posterior."""
