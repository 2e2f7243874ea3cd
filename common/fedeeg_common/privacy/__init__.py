"""Privacy arithmetic that both sides need: accounting, the noise plan and masks."""
