"""The one pipeline that runs an estimator over a batch, and the registry of estimators."""
