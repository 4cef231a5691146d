"""Running the command: subjects in their own processes or cluster jobs, and the account of each run."""

__all__: list[str] = []
