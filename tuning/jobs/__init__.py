"""Running a job: its folder, journal, workers and progress."""
