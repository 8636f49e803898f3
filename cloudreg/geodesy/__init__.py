"""What surveyors do with control points."""
