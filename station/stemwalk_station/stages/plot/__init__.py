"""From a walk, a video or a scan to the results of one plot."""
