"""`cluster-ds analyze`: tests the method's assumptions on a run's model and data."""
