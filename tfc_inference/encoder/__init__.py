"""From pictures to measured files."""
