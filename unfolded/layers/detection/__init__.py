"""From a channel estimate to decisions.

`cancellation` estimates each symbol with the others' soft decisions cancelled, and `projection` decides it. Several
streams are decided together by `joint` (soft) or `enumeration` (hard). `plugin` calls a user's detector in their
place, and `precoded` has both steps for a frame with a precoder.
"""
