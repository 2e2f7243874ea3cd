"""The report's sections. Each gives blocks, and only those that say something about the study."""
