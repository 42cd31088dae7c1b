"""K-means with a floor and a cap on the cluster sizes."""
