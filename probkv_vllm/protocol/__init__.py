"""All that crosses between the frontend, the scheduler and the workers."""
