"""`fit_path`, and single fits of wide data, on a few columns at a time.

Start at `interface` or `wide`. `columns` poses the `objective`; `continuation` moves between
strengths; `working_columns` picks the columns, on which `gradient` or `barrier` runs.
"""
