"""Tasks that replace those of lm-evaluation-harness whose data needs a loading script."""
