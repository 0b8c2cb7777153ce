"""OCV curves, the nominal pack, and the equations that the plant and the policy share."""
