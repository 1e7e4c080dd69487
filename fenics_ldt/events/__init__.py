"""Events that are unions and intersections of smooth ones: over branches, times and places."""
