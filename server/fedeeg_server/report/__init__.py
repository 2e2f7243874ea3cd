"""report.html and the model card, built from a result folder. `page.write_report` is the way in."""
