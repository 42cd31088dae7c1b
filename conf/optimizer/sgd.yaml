# Plain SGD: no momentum, no decay.
name: sgd
