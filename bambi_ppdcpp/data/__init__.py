"""Check the user's data frames and align them, so that the same thing is coded the same way.

`frames.align` is the entry point. It reads each frame as a `source.Source`, drops or refuses
incomplete rows (`missing`), gives each column one type (`columns`) and each factor one set of
levels (`levels`), and validates the result (`checks`). `new_data` does the same for frames that
arrive after the model is built. `consistency` and `repeats` look for what deserves a warning.

Two arguments recur. `label` is a data set's name in messages, such as "the current data". `repairs`
is a list to which every change is appended, so that the user can be told of it.
"""
