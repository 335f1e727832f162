"""Ask/tell searches in the unit cube, which know nothing of power systems."""
