"""`cluster-ds evaluate`: scores a model by held-out loss, lm-evaluation-harness or EvalPlus."""
