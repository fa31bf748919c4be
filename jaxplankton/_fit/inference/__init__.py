"""What the data say about the estimates: intervals, noise, profiles, posteriors and warnings."""
