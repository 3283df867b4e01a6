"""Running a config: one restoration, or a study."""
