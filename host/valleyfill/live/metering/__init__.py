"""What a run does with a meter at the feeder's head, and with a grid operator's limit.

`guard.LoadGuard` is all that the coordinator sees of it. docs/load-control.md describes the rules.
"""
