"""The mathematics: samplers, and corrected attention in its dense form."""
