"""The public functions. Each checks its input, builds a task, runs it and wraps the result."""
