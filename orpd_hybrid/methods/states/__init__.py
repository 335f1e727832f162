"""Problems that are not solved as one model: separate states, and outages, of which few bind."""
