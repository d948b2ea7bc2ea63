"""Running a scenario: the verbs, with their plans, tasks and workers."""
