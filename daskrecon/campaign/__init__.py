"""Many members into one result. A *member* is one set of maps or travel times.

`members.py` lists them, `reading.py` reads their pixels, `inputs.py` checks all inputs against each other,
and `prior.py` fits their prior. `sharing.py` decides which share an estimator, and `graphs.py` builds and
applies each. `lazy_result.py` returns what comes out as lazy arrays, and `run.py` hands it to `writer.py`.
`tracking.py` and `measuring.py` use that writer for Doppler cubes and for travel times.
"""
