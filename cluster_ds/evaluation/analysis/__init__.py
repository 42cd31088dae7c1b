"""`cluster-ds analyze`: whether the method's assumptions hold for a run's model and data."""
