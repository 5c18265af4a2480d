"""The queue and the runner, common to all four schedulers."""
