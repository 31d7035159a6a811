"""Workers on a Ray cluster, as one pool that all films share."""
