# Tune every weight.
method: none
