"""Other people's formats, which only `convert` and the exports use.

`convert.py` lists each file's arrays (`contents.py`), selects them, names their axes (`placing.py`), stacks
them (`layering.py`) and assembles one of our own datasets. `export.py` writes a result for other programs.
"""
