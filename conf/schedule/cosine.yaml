# Warm up, then fall to zero along half a cosine.
name: cosine
