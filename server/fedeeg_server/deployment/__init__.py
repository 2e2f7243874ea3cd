"""A real consortium's coordinator: enrolment, the hospitals' port, and running studies on it."""
