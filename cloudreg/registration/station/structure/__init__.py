"""A station's large planes, its plumb line, its floor plan and the openings in its walls."""
