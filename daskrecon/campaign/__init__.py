"""Many members into one result. A *member* is one set of maps or travel times.

`members.py` lists them, `checks.py` checks all inputs against each other, and `shared_prior.py` fits their
prior. `sharing.py` decides which share an estimator, and `graphs.py` builds and applies each estimator.
`lazy_result.py` returns what comes out as lazy arrays, and `run.py` hands it to `writer.py` as it comes.
"""
