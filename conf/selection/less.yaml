# LESS: the rows whose update points along the gradient of selection.target_path.
method: less
