"""From a misfit to a solution: one file a method, their table, and what they take and give."""
