"""One adapter for each platform, behind one Protocol."""
