"""`optimizer.lr=auto`: chooses the learning rate from short trials."""
