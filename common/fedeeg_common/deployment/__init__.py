"""What a coordinator and its sites share when they run on different machines."""
