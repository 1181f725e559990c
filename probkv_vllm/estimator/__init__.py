"""The mathematics: proposals, samplers, and corrected attention in its dense form."""
