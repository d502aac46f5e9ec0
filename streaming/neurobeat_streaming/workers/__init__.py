"""The workers that run the signal code on live data, and the runner that gives them their partitions."""
