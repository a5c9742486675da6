"""Other people's formats, which only `convert` and the exports use.

`convert.py` reads arrays through `formats/`, selects them, names their axes, stacks them, and assembles one
of our own datasets. `export.py` and `paraview.py` write a result for other programs.
"""
