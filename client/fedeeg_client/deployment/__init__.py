"""A site in a real consortium: joining it, approving its studies, and answering its coordinator."""
